"""The Debian package, on a minimal Debian 12 that has systemd and no way to the internet."""

import posixpath
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import tomli_w

from mcmrpd import __version__
from mcmrpd.lab.netns import packages
from tests.deploy.container import Container
from tests.support.labs import CHANNEL, DUAL_STACK, IPV6_CHANNEL, ROOT, link, plan

pytestmark = pytest.mark.packaging

CONFIG, MANUAL = "/etc/mcmrpd/mcmrpd.toml", "/usr/share/doc/mcmrpd"
LIBRARIES = "usr/lib/mcmrpd/lib/python3.11/site-packages"
NEXT = f"{__version__}.1"


@pytest.fixture(scope="module")
def debian():
    """It is kept in the cache, and containers write only to an overlay."""
    root = packages.cache() / "bookworm"
    if not root.exists():
        root.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=root.parent) as draft:
            wanted = "--include=systemd,python3,iproute2,man-db"
            command = ["mmdebstrap", "--quiet", "--variant=apt", wanted, "bookworm"]
            subprocess.run([*command, f"{draft}/root"], check=True)
            Path(draft, "root").rename(root)
    return root


@pytest.fixture(scope="module")
def debs(tmp_path_factory):
    """this.deb is what `make deb` builds. next.deb is the same with a later version number."""
    folder = tmp_path_factory.mktemp("debs")
    command = [sys.executable, ROOT / "packaging/build_deb.py", folder]
    built = Path(subprocess.check_output(command, text=True, umask=0o077).strip())
    assert re.fullmatch(rf"mcmrpd_{__version__}_\w+\.deb", built.name)
    tree = folder / "tree"
    subprocess.run(["dpkg-deb", "-R", built.rename(folder / "this.deb"), tree], check=True)
    for file in (tree / "DEBIAN/control", tree / LIBRARIES / "mcmrpd/__init__.py"):
        file.write_text(file.read_text().replace(__version__, NEXT))
    with open(tree / "usr/share/mcmrpd/mcmrpd.toml", "a") as sample:
        sample.write("# The next version's sample differs.\n")
    subprocess.run(["dpkg-deb", "-Znone", "--build", tree, folder / "next.deb"], check=True)
    shutil.rmtree(tree)
    return folder


class Router(Container):
    """The router `a`, between a source and the router `b`."""

    def __init__(self, rig, debian, debs, directory):
        self.rig, self._directory = rig, directory
        root = f"--directory={debian}", "--volatile=overlay"
        super().__init__(rig, "a", directory, root, {debs: "/srv/debs", directory: "/srv/test"})

    def sh(self, script):
        done = self.run("env", "-i", "PATH=/usr/sbin:/usr/bin", "bash", "-ec", script)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout + done.stderr

    def configure(self, path=CONFIG):
        text = tomli_w.dumps(self.rig.plan.config_data("a"))
        (self._directory / "mcmrpd.toml").write_text(text)
        self.sh(f"cp /srv/test/mcmrpd.toml {path}")
        return text

    def installed(self):
        return self.sh("dpkg-query -W -f '${Version} ${Status}' mcmrpd")

    def traces(self):
        files = "find /etc /usr /run /var/lib -name '*mcmrp*' -not -path '/run/host/*'"
        return self.sh(f"{files}; getent passwd mcmrpd || true; getent group mcmrpd || true")


@pytest.fixture
def router(build, debian, debs, tmp_path):
    links = [link("src a"), link("a b", bandwidth="10Mbit"), link("b rcv")]
    classes = {"class": [{"name": "video", "dscp": ["AF41", "AF42"]}]}  # for precedence.o
    slow = {"restart_grace": "5min"}
    rig = build(plan(links, families=DUAL_STACK, coslsp=slow, **classes))
    found = rig.steady_state("a")
    router = Router(rig, debian, debs, tmp_path)
    router.found = found
    try:
        rig.wait(router.has_booted)
        router.sh("apt-get install -y /srv/debs/this.deb")
        yield router
    finally:
        router.close()


def test_it_installs_all_that_an_operator_needs_and_does_not_start_routing(router):
    assert router.property("ActiveState") == "inactive"
    assert router.property("UnitFileState") == router.property("UnitFilePreset") == "disabled"
    assert router.rig.kernel_state("a") == router.found
    assert router.sh(f"cat {CONFIG}") == (ROOT / "etc/mcmrpd.toml").read_text()
    assert router.sh("runuser -u mcmrpd -- mcmrpd --check") == f"{CONFIG}: OK\n"
    assert router.sh("systemd-analyze verify mcmrpd.service; dpkg --verify mcmrpd") == ""
    for page in ("8 mcmrpd", "8 mcmrpctl", "5 mcmrpd.toml"):
        assert "SEE ALSO" in router.sh(f"man {page}")
    for name in ("mcmrpd.rules.yml", "grafana-dashboard.json"):
        assert router.sh(f"cat /usr/share/mcmrpd/{name}") == (ROOT / "etc" / name).read_text()
    assert router.sh(f"mcmrp-lab sim {MANUAL}/labs/demo.toml").endswith("PASSED\n")

    completion = """. /usr/share/bash-completion/completions/mcmrpctl
        COMP_LINE='mcmrpctl show neig' COMP_POINT=18
        $(complete -p mcmrpctl | sed 's/.*-F //') 2>/dev/null || true; echo $COMPREPLY"""
    assert router.sh(completion) == "neighbors\n"

    notices = router.sh(f"cat {MANUAL}/copyright").lower()
    names = router.sh(f"grep -hm1 ^Name: /{LIBRARIES}/*.dist-info/METADATA").lower().split()[1::2]
    assert "pydantic" in names
    assert [name for name in names if f"==== {name} " not in notices] == ["mcmrpd"]

    links = router.sh(rf"grep -roP --include='*.md' '\]\(\K[^)#:]+(?=[)#])' {MANUAL}").splitlines()
    pairs = (each.split(":") for each in links)
    targets = {posixpath.join(posixpath.dirname(page), target) for page, target in pairs}
    assert f"{MANUAL}/docs/deployment.md" in targets
    assert router.run("ls", "-Ld", *targets).stderr == ""


def test_upgrades_lose_no_packet_and_a_purge_leaves_nothing(router, tmp_path):
    from scapy.all import wrpcap

    rig, mine = router.rig, router.configure()
    rig.do("start", "b")
    with rig.tap("b", "to-a") as tap:
        router.sh("systemctl enable --now mcmrpd")
        flows = [rig.channel(group=each, dscp="AF42", rate=50) for each in (CHANNEL, IPV6_CHANNEL)]
        wrpcap(str(tmp_path / "link.pcap"), tap.packets(253))
    assert CHANNEL in router.sh("mcmrpctl decode /srv/test/link.pcap")
    assert router.property("StatusText") == "routing as 10.255.0.1, on tc"
    assert "could not be set up" not in router.run("mcmrpctl", "doctor").stdout
    since = [rig.receive(flow, 10) for flow in flows]
    first = router.property("MainPID")

    router.sh(f"sed -i '1i colour = 1' {CONFIG}")
    assert "colour: unknown key" in router.sh("! apt-get install -y /srv/debs/next.deb")
    assert router.installed() == f"{__version__} install ok installed"
    assert router.sh("dpkg --verify mcmrpd; mcmrpd --version") == f"mcmrpd {__version__}\n"
    assert router.property("MainPID") == first

    router.configure()
    router.sh("apt-get install -y /srv/debs/next.deb")
    assert router.installed() == f"{NEXT} install ok installed"
    rig.wait(lambda: f"start: mcmrpd {NEXT} as" in router.log())
    rig.wait(lambda: "adopted" not in router.sh("mcmrpctl show mroute"), most=1)
    assert [rig.damage(f, since=n) for f, n in zip(flows, since, strict=True)] == [(0, 0)] * 2
    assert rig.metric("b", "neighbor_losses_total") == 0
    assert "Traceback" not in router.log()

    router.sh("apt-get remove -y mcmrpd")
    assert rig.kernel_state("a") == router.found
    assert router.sh(f"cat {CONFIG}") == mine

    router.sh("apt-get install -y /srv/debs/this.deb; apt-get install -y /srv/debs/next.deb")
    assert router.property("ActiveState") == "inactive"
    assert router.sh(f"cat {CONFIG}") == mine

    router.sh("systemctl start mcmrpd; mcmrpctl detach")
    rig.wait(lambda: router.property("ActiveState") == "inactive")
    assert rig.kernel_state("a") != router.found
    router.sh("apt-get purge -y mcmrpd")
    assert rig.kernel_state("a") == router.found
    assert router.traces() == ""


def test_an_upgrade_checks_the_file_that_the_service_uses_with_the_services_rights(router):
    router.configure("/etc/mcmrpd/other.toml")
    router.sh("""cd /etc/mcmrpd; rm mcmrpd.toml; sed -i '1i key_file = "keys"' other.toml
        echo a-secret-that-is-long-enough >keys; chown :mcmrpd keys; chmod 640 keys
        mkdir /etc/systemd/system/mcmrpd.service.d; cd /etc/systemd/system/mcmrpd.service.d
        printf '%s\\n' [Service] ExecStart= 'ExecStart=mcmrpd --config /etc/mcmrpd/other.toml' \\
            >other.conf
        systemctl daemon-reload; systemctl start mcmrpd""")
    first = router.property("MainPID")

    router.sh("dpkg --unpack /srv/debs/next.deb; chmod 600 /etc/mcmrpd/keys")
    assert "/etc/mcmrpd/keys" in router.sh("! dpkg --configure mcmrpd")
    assert router.property("MainPID") == first

    router.sh("chmod 640 /etc/mcmrpd/keys; dpkg --configure mcmrpd")
    assert router.property("MainPID") not in (first, "0")

    router.sh("apt-get purge -y mcmrpd")
    assert router.rig.kernel_state("a") == router.found
    assert router.traces() == ""
