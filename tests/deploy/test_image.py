"""The Dockerfile. It downloads a whole Debian, so only `make test-packaging` runs this."""

import json
import os
import shutil
import subprocess

import pytest
import tomli_w
import yaml

from mcmrpd.lab.output import containerlab
from tests.support.labs import CHANNEL, ROOT, domains, link, plan

CERTIFICATES = "/etc/ssl/certs/ca-certificates.crt"


@pytest.mark.packaging
def test_the_image_builds_on_a_debootstrapped_base_and_its_daemon_forwards(build, tmp_path):
    storage = ("--root", tmp_path / "storage", "--runroot", tmp_path / "run")
    buildah = ["buildah", *storage, "--storage-driver", "vfs"]
    environment = os.environ | {"BUILDAH_ISOLATION": "chroot"}

    def do(*words):
        return subprocess.check_output([*buildah, *words], env=environment, text=True).strip()

    base = do("from", "scratch")
    root = do("mount", base)
    subprocess.run(["debootstrap", "--variant=minbase", "bookworm", root], check=True)
    # pip is to trust whom this machine trusts.
    shutil.copy(CERTIFICATES, f"{root}/etc/trusted.crt")
    with open(f"{root}/etc/pip.conf", "w") as file:
        file.write("[global]\ncert = /etc/trusted.crt\n")
    do("commit", "--rm", base, "localhost/base")
    print(do("bud", "--pull-never", "--build-arg", "BASE=localhost/base", "-t", "mcmrpd", ROOT))

    rig = build(plan([link("src a"), link("a b"), link("b rcv")]))
    (config := tmp_path / "mcmrpd.toml").write_text(tomli_w.dumps(rig.plan.config_data("a")))
    # As `docker run --privileged` would: the default seccomp profile refuses bpf().
    container = do("from", "--pull-never", "--security-opt=seccomp=unconfined", "mcmrpd")
    described = json.loads(do("inspect", "--type=image", "mcmrpd"))
    capabilities = "--cap-add=CAP_NET_ADMIN,CAP_NET_RAW,CAP_BPF,CAP_PERFMON,CAP_SYS_ADMIN"
    command = [*buildah, "run", capabilities, f"--volume={config}:/etc/mcmrpd/mcmrpd.toml:ro"]
    command += ["--volume=/proc/sys/net:/proc/sys/net", container]
    rig.do("start", "b")
    with rig.inside("a"):
        apart = ["unshare", "--pid", "--mount-proc", "--kill-child"]
        daemon = subprocess.Popen(
            [*apart, *command, *described["OCIv1"]["config"]["Cmd"]], env=environment
        )
    try:
        rig.wait(lambda: daemon.poll() is not None or rig.show("b", "neighbors"))
        assert daemon.poll() is None
        rig.join(group=CHANNEL, source="src")
        assert rig.is_clean(rig.send(group=CHANNEL, dscp="EF"))
        assert rig.metric("a", "forwarded_packets_total", class_="gold") >= 50
        assert do("run", container, "sh", "-c", "test ! -e /src && mcmrpctl --version")
    finally:
        daemon.kill()
        daemon.wait()

    lab = domains([link("src a"), link("a b"), link("b rcv")], "a", {"routers": "b", "bgp": "frr"})
    file = containerlab.export(lab, "x", "mcmrpd", tmp_path / "lab", force=False)[0]
    nodes = yaml.safe_load(file.read_text())["topology"]["nodes"]
    for router, question in (("a", "birdc show protocols"), ("b", "vtysh -c 'show bgp neighbors'")):
        volumes = [f"--volume={file.parent}/{each}" for each in nodes[router]["binds"]]
        starts = [each for each in nodes[router]["exec"] if not each.startswith("ip ")]
        script = "\n".join([*starts, f"until {question} | grep BGP; do sleep 0.2; done"])
        command = [*buildah, "run", capabilities, *volumes, container, "sh", "-ec", script]
        with rig.inside(router):
            subprocess.run([*apart, *command], env=environment, check=True, timeout=120)
    shutil.rmtree(tmp_path / "storage")  # gigabytes
