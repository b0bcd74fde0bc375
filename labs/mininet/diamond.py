"""Two classes on two trees, in Mininet. Run it as root, with mcmrpd's programs on the PATH.

          r2             r2 is cheap, and says that it loses 5 %.
h1 -- r1      r4 -- h2   So gold goes through r3, and best effort through r2.
          r3
"""

import argparse
import sys

from mcmrpd_node import Mcmrpd
from mininet.cli import CLI
from mininet.link import Link, TCLink
from mininet.net import Mininet

GROUP, SOURCE = "232.1.1.1", "10.0.1.2"
GOLD = '[[class]]\nname = "gold"\ndscp = ["EF"]\nmax_loss = "1%"\n'
LOSSY = '[[interface]]\nname = "*"\ncost = 1\nloss = "5%"\n'
LINKS = ["r1 h1", "r1 r2", "r2 r4", "r1 r3", "r3 r4", "r4 h2"]


def build(megabits: float | None) -> Mininet:
    Mininet.inited = True  # or it raises the limits of the whole machine, which we do not need
    net = Mininet(controller=None, link=TCLink if megabits else Link)
    for number in range(1, 5):
        toml = GOLD + LOSSY if number == 2 else GOLD
        net.addHost(f"r{number}", cls=Mcmrpd, ip=None, router_id=f"10.255.0.{number}", toml=toml)
    net.addHost("h1", ip=None, defaultRoute="via 10.0.1.1")
    net.addHost("h2", ip=None, defaultRoute="via 10.0.6.1")
    for number, ends in enumerate(LINKS, start=1):
        addresses = {f"params{end}": {"ip": f"10.0.{number}.{end}/24"} for end in (1, 2)}
        net.addLink(*ends.split(), **addresses, **({"bw": megabits} if megabits else {}))
    return net


def demonstrate(net: Mininet) -> bool:
    """Say whether both classes arrived."""
    send = ["mcmrp-lab", "send", GROUP, "--dscp"]
    programs = [net["h1"].popen([*send, dscp]) for dscp in ("EF", "BE")]
    programs.append(
        receiver := net["h2"].popen(["mcmrp-lab", "receive", GROUP, "--source", SOURCE])
    )
    try:
        arrived = any(b"EF" in line and b"BE" in line for line in receiver.stdout)
        print(net["r1"].ctl("show", "interfaces"))
        print(net["r4"].ctl("show", "tree", GROUP))
        print(net["r4"].ctl("explain", GROUP))
    finally:
        for program in programs:
            program.terminate()
            program.wait()
    return arrived


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--bw", type=float, metavar="MBIT", help="use TCLinks of this bandwidth")
    parser.add_argument("--cli", action="store_true", help="then open Mininet's command line")
    arguments = parser.parse_args()
    net = build(arguments.bw)
    try:
        net.start()
        for router in ("r1", "r4"):
            net[router].await_routers(4)
        arrived = demonstrate(net)
        if arguments.cli:
            CLI(net)
    finally:
        net.stop()
    return 0 if arrived else 1


if __name__ == "__main__":
    sys.exit(main())
