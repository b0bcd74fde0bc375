"""The BGP daemon of a border router in containerlab, where the image has Debian's BIRD and FRR."""

from pathlib import Path
from typing import NamedTuple

from mcmrpd.lab.netns.routing_suites import RoutingSuites, speaker_of
from mcmrpd.lab.spec.plan import Plan


class Speaker(NamedTuple):
    path: str  # of its configuration, in the container
    configuration: str
    commands: tuple[str, ...]  # the last one starts it in the background


class Speakers(RoutingSuites):
    """Gives the configurations that `mcmrp-lab run` uses, and starts nothing."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan, Path(), {})

    def of(self, router: str) -> Speaker:
        if speaker_of(self._plan, router) == "bird":
            path = "/etc/bird/bird.conf"
            return Speaker(path, self._bird(router), ("mkdir -p /run/bird", f"bird -c {path}"))
        path = "/etc/frr/bgpd.conf"
        commands = (
            "install -d -o frr -g frr /run/frr",
            # Without zebra, bgpd discards IPv6 paths that have a link-local next hop, as BIRD's do.
            "/usr/lib/frr/zebra --daemon --vty_port 0 --config_file /dev/null",
            f"/usr/lib/frr/bgpd --daemon --vty_port 0 --config_file {path}",
        )
        return Speaker(path, "".join(f"{line}\n" for line in self._bgpd(router)), commands)
