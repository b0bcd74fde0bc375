"""What `mcmrp-lab export containerlab` writes. containerlab itself is not run."""

import json
import os
import shlex
import subprocess
import tomllib
from contextlib import ExitStack
from pathlib import Path

import jsonschema
import pytest
import yaml

from mcmrpd.lab.netns import programs
from mcmrpd.lab.netns.namespaces import run
from mcmrpd.lab.output import containerlab
from mcmrpd.lab.spec.plan import LabError, load
from tests.support.labs import BIN, CHANNEL, DUAL_STACK, IPV6_CHANNEL, ROOT, domains, link, plan

KEPT = ROOT / "labs/containerlab"
ODD = "-a: $(b) é"
# What the image has of BIRD and FRR, in a mount namespace: their programs, and FRR's user.
AS_IN_THE_IMAGE = """
mount -t overlay overlay -o "lowerdir=$1/usr:$2/usr:/usr" /usr
mount -t tmpfs tmpfs /run
mount -t tmpfs tmpfs /var/tmp
mkdir /run/.etc /run/.work
mount -t overlay overlay -o lowerdir=/etc,upperdir=/run/.etc,workdir=/run/.work /etc
mkdir -p /etc/mcmrpd /etc/bird /etc/frr
printf 'u frr -\\nm frr frrvty\\n' | systemd-sysusers - 2>/dev/null
"""


def odd_lab():
    return plan([link("src a"), {"nodes": ["a", ODD]}, {"nodes": [ODD, "rcv", "b"], "mtu": 1400}])


def bordered_lab(keys, families=DUAL_STACK):
    """BIRD, then a transit domain with two FRRs, then BIRD. The first border has a key."""
    keys.write_text("a secret that is long enough\n")
    links = [link("src a"), link("a b", border={"key_file": str(keys)})]
    links += [link("b c"), link("c d"), link("d rcv")]
    return domains(links, "a", {"routers": "b c", "bgp": "frr"}, "d", families=families)


def export(*words):
    command = [BIN / "mcmrp-lab", "export", "containerlab", ROOT / "labs/demo.toml", *words]
    return subprocess.run(command, capture_output=True, text=True)


def contents(directory):
    return {file.name: file.read_text() for file in directory.iterdir()}


def test_the_kept_export_is_current_and_an_edited_file_is_not_replaced_unasked(tmp_path):
    assert export(tmp_path).returncode == 0
    assert contents(tmp_path) == contents(KEPT)

    (tmp_path / "west.toml").write_text("mine")
    assert "west.toml exists and differs" in export(tmp_path).stderr
    assert contents(tmp_path)["west.toml"] == "mine"
    export(tmp_path, "--force")
    assert contents(tmp_path) == contents(KEPT)


def test_exports_meet_containerlabs_schema(outside_data, tmp_path):
    text = (outside_data / "clab.schema.json").read_text()
    schema = json.loads(text.replace(r"\\p{L}", "a-zA-Z").replace(r"\\p{N}", "0-9"))  # for `re`
    odd = containerlab.export(odd_lab(), "(my lab)", "mcmrpd:1", tmp_path, force=False)[0]

    labs = {"six": load(ROOT / "labs/interdomain.toml"), "mixed": bordered_lab(tmp_path / "keys")}
    bordered = [containerlab.export(e, n, "m", tmp_path / n, False)[0] for n, e in labs.items()]

    for file in (KEPT / "demo.clab.yml", odd, *bordered):
        jsonschema.validate(data := yaml.safe_load(file.read_text()), schema)

    data["topology"]["links"][0]["mtu"] = "large"
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(data, schema)


def test_a_domain_of_stock_routers_is_refused_by_name(tmp_path):
    with pytest.raises(LabError, match="AS 65002 has `stock = true`"):
        containerlab.export(load(ROOT / "labs/pim-border.toml"), "x", "m", tmp_path, force=False)

    assert contents(tmp_path) == {}


def mounts(file, node):
    """By their paths in the container."""
    binds = (each.split(":") for each in node.get("binds", ()))
    return {Path(inside): file.parent / outside for outside, inside, _ in binds}


def run_as_in_the_image(namespace, files, commands, stack):
    """What the commands leave running ends with `stack`."""
    script = AS_IN_THE_IMAGE
    for inside, outside in files.items():
        script += f"touch {inside}; mount --bind -r {shlex.quote(str(outside))} {inside}\n"
    script += "".join(f"{shlex.join(shlex.split(each))} >&2\n" for each in commands)
    command = ["ip", "netns", "exec", namespace, "unshare", "--mount", "--pid", "--fork", "sh"]
    command += ["-ec", script + "echo done; read _", "sh", *map(programs.unpacked, ("bird", "frr"))]
    environment = os.environ | {"PATH": "/usr/sbin:/usr/bin"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    shell = stack.enter_context(subprocess.Popen(command, env=environment, **pipes))
    assert shell.stdout.readline() == b"done\n"


def replay(rig, file, stack=None):
    """As containerlab would: empty nodes and their daemons, then the links, then the commands.

    A lab with borders needs a `stack`, for its BGP daemons.
    """
    topology, prefix = yaml.safe_load(file.read_text())["topology"], rig.network.namespaces.bridges
    addresses = {f"{a}/{net.length}": p.node for p in rig.plan.ports for a, net in p.attachments}
    where = {}
    for name, node in topology["nodes"].items():
        ours = [addresses[word] for word in " ".join(node["exec"]).split() if word in addresses]
        where[name] = rig.namespace(ours[0]) if ours else prefix
        if files := mounts(file, node):
            config = tomllib.loads(files[Path("/etc/mcmrpd/mcmrpd.toml")].read_text())
            for table in (config, *config.get("border", ())):
                if "key_file" in table:
                    table["key_file"] = str(files[Path("/etc/mcmrpd", table["key_file"])])
            rig.network.daemons[ours[0]].write_config(config)
    for namespace in (*rig.network.namespaces.of.values(), prefix):
        run("ip", "-batch", "-", script=f"netns del {namespace}\nnetns add {namespace}\n")
        run("ip", "-n", namespace, "link", "set", "dev", "lo", "up")

    for router in rig.plan.lab.routers:
        rig.network.control(router, "start")
    for router in rig.plan.lab.routers:
        rig.wait(lambda router=router: "waiting for" in rig.log(router))
    for each in topology["links"]:
        ends = [(where[end.split(":")[0]], end.split(":")[1]) for end in each["endpoints"]]
        one, other = (f"name {name} mtu {each['mtu']} netns {there}" for there, name in ends)
        run("ip", "-n", prefix, "link", "add", *f"{one} type veth peer {other}".split())
        for there, name in ends:
            run("ip", "-n", there, "link", "set", "dev", name, "up")
    for port in rig.plan.borders:  # BIRD sends a link-local next hop only once it has one
        shown = f"ip -6 address show dev {port.name} -tentative"
        rig.wait(lambda port=port, shown=shown: "fe80" in rig.run(port.node, shown))
    for name, node in topology["nodes"].items():
        if any(path.suffix == ".conf" for path in mounts(file, node)):
            run_as_in_the_image(where[name], mounts(file, node), node["exec"], stack)
        else:
            for command in node["exec"]:
                run("ip", "netns", "exec", where[name], *shlex.split(command))
    rig.settle()


def test_the_demos_export_delivers_with_links_that_come_after_the_daemons(build):
    rig = build(load(ROOT / "labs/demo.toml"))
    replay(rig, KEPT / "demo.clab.yml")

    rig.join("alice")
    voice, slides = rig.send("studio", dscp="EF"), rig.send("studio")

    assert rig.is_clean(voice, "alice") and rig.is_clean(slides, "alice")
    paths = rig.path(voice, "alice"), rig.path(slides, "alice")
    assert paths == ("west clean east", "west lossy east")


def test_so_does_one_with_a_lan_and_odd_names(build, tmp_path):
    rig = build(odd_lab())
    replay(rig, containerlab.export(rig.plan, "odd", "mcmrpd", tmp_path, force=False)[0])

    rig.join(group=CHANNEL, source="src")

    assert rig.is_clean(rig.send(group=CHANNEL))


def test_so_does_the_ipv6_lab_with_the_kernels_own_link_local_addresses(build, tmp_path):
    rig = build(load(ROOT / "labs/ipv6.toml"))
    file = containerlab.export(rig.plan, "six", "mcmrpd", tmp_path, force=False)[0]
    replay(rig, file)
    rig.join(group=IPV6_CHANNEL, source="src")
    flow = rig.send(group=IPV6_CHANNEL, dscp="EF")
    rig.wait(lambda: rig.path(flow) == "a e d")
    assert rig.is_clean(flow)


@pytest.mark.parametrize("families", [["ipv4"], DUAL_STACK], ids="+".join)
def test_so_does_one_whose_borders_run_the_exported_bird_and_frr(build, tmp_path, families):
    rig = build(bordered_lab(tmp_path / "keys", families))
    file = containerlab.export(rig.plan, "domains", "mcmrpd", tmp_path / "lab", force=False)[0]
    assert not any("a secret" in text for text in contents(file.parent).values())

    with ExitStack() as stack:
        replay(rig, file, stack)
        assert rig.network.others.programs == {}

        for group in (CHANNEL, IPV6_CHANNEL)[: len(families)]:
            flow = rig.channel(group=group, dscp="EF")
            assert rig.is_clean(flow)
            assert rig.path(flow) == "a b c d"
