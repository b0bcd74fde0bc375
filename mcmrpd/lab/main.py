"""mcmrp-lab: run a network of mcmrpd routers from one file, in namespaces or simulated."""

import argparse
import gc
import os
import re
import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from mcmrpd import __version__
from mcmrpd.config.files import MAX_FILE_SIZE, ConfigError, Document, read_text
from mcmrpd.config.values import nearest, parse_group, parse_unicast
from mcmrpd.ctl.client import ControlError
from mcmrpd.ctl.tables import print_any_text
from mcmrpd.ctl.web.hosts import DEFAULT_LISTEN, parse_listen
from mcmrpd.lab.bench.main import BENCHMARKS, run_benchmarks
from mcmrpd.lab.experiments.main import EXPERIMENTS, SIMULATED, reproduce
from mcmrpd.lab.live import show
from mcmrpd.lab.netns import guest, namespaces, programs
from mcmrpd.lab.netns.daemons import Daemon
from mcmrpd.lab.netns.network import HOME, RealNetwork, prefix_of, require_root, running, take_down
from mcmrpd.lab.netns.routing_suites import speaker_of
from mcmrpd.lab.output import containerlab, picture, placement
from mcmrpd.lab.output.report import describe_network, report
from mcmrpd.lab.run import probe
from mcmrpd.lab.run.runner import Outcome, Runner
from mcmrpd.lab.sim.network import START_SPREAD, SimulatedNetwork
from mcmrpd.lab.spec.plan import LabError, Plan, load, parse, slug
from mcmrpd.lab.topologies import conversion, demands, reading
from mcmrpd.model.qos import parse_dscp

T = TypeVar("T")

_NO_MROUTE = "FRR needs multicast routing and this kernel has none"
_GUEST_SET_UP = 900.0


def _converted(arguments: argparse.Namespace) -> str:
    """A topology, as the text of a lab file."""
    topo = reading.load(str(arguments.file), arguments.format)
    if arguments.demands:
        reading.add_demands(topo, arguments.demands)
    elif arguments.load or arguments.members:
        raise LabError("--load and --members are for demands; name their file with --demands")
    topo = topo.core(arguments.nodes) if arguments.nodes else topo
    if not topo.edges:
        raise LabError("--nodes leaves no link; keep at least 2")
    if arguments.demands:
        share = (arguments.load or 100) / 100
        data = demands.lab(topo, share, arguments.seed, arguments.members or 1)
    else:
        data = conversion.lab(topo, arguments.seed)
    text = conversion.as_text(topo, data)
    for note in topo.notes:
        print(f"note: {note}", file=sys.stderr)
    return text


def _import(arguments: argparse.Namespace) -> int:
    text, output = _converted(arguments), arguments.output
    parse(Document(text, str(arguments.file)))
    if output is None:
        sys.stdout.buffer.write(text.encode())
    elif output.exists() and not arguments.force:
        raise LabError(f"{output} exists; --force replaces it")
    else:
        output.write_text(text, encoding="utf-8")
        print(f"Wrote {output}. Try: mcmrp-lab sim {shlex.quote(str(output))}")
    return 0


def _is_topology(arguments: argparse.Namespace) -> bool:
    """Only `sim` takes one. A lab file need not be named .toml."""
    file = arguments.file
    if "format" not in arguments or (file.suffix == ".toml" and not arguments.format):
        return False
    is_small = file.is_file() and file.stat().st_size <= MAX_FILE_SIZE
    return bool(arguments.format) or not (
        is_small and re.search(r"(?m)^\s*routers\s*=", read_text(file))
    )


def _load_to_play(arguments: argparse.Namespace) -> Plan:
    """What would keep the picture from being saved is said before the lab has run."""
    if arguments.svg:
        namespaces.tool("dot")
        if not arguments.svg.parent.is_dir():
            raise LabError(f"--svg: there is no folder {arguments.svg.parent}")
    if _is_topology(arguments):
        return parse(Document(_converted(arguments), str(arguments.file)))
    for option in ("nodes", "demands", "load", "members"):
        if getattr(arguments, option, None):
            raise LabError(f"--{option} is for a topology, and this is a lab file")
    return load(arguments.file)


def _conclude(plan: Plan, outcome: Outcome, svg: Path | None) -> int:
    print("\n".join(report(plan, outcome)))
    if svg:
        picture.save(plan, outcome, svg)
    return 0 if outcome.passed else 1


def _announce(plan: Plan, where: str) -> None:
    lab = plan.lab
    if lab.title:
        print(lab.title)
    domains = f" of {len(lab.domains)} domains" if lab.domains else ""
    print(f"{len(lab.routers)} routers and {len(lab.hosts)} hosts{domains}, {where}", flush=True)


def _run(arguments: argparse.Namespace) -> int:
    plan, name = _load_to_play(arguments), f"{slug(arguments.file.stem)}-{os.getpid()}"
    if _needs_guest(plan):
        return _run_in_guest(plan, arguments)
    if arguments.logs:
        arguments.logs.mkdir(parents=True, exist_ok=True)
    with running(RealNetwork(plan, name), logs=arguments.logs) as network:
        _announce(plan, "in network namespaces with real daemons")
        outcome = Runner(plan, network).play()
    return _conclude(plan, outcome, arguments.svg)


def _compare(arguments: argparse.Namespace) -> int:
    file, passed = arguments.file, True
    placed = load(file)
    placement.check(placed)
    _announce(placed, "in network namespaces with real daemons")
    shortest = placement.on_shortest_paths(placed, file.parent)
    for title, plan in (("On shortest paths", shortest), ("With placement", placed)):
        print(f"\n{title}, for {plan.lab.duration:g} s", flush=True)
        with running(RealNetwork(plan, f"{slug(file.stem)}-{os.getpid()}")) as network:
            runner = Runner(plan, network)
            outcome = runner.play()
        print("\n".join(placement.describe(runner, outcome)), flush=True)
        passed = outcome.passed
    if not passed:
        print(f"\nFAILED with placement; `mcmrp-lab run {shlex.quote(str(file))}` says why")
    return 0 if passed else 1


def _needs_guest(plan: Plan) -> bool:
    return plan.daemons != plan.lab.routers and not guest.has_mroute()


def _run_in_guest(plan: Plan, arguments: argparse.Namespace) -> int:
    """It can write none of our files, so what it needs is unpacked first."""
    require_root()
    if arguments.logs or arguments.svg:
        raise LabError(f"{_NO_MROUTE}, so this lab runs in a guest, which can save no file")
    for router in filter(plan.borders_of, plan.lab.routers):
        programs.unpacked(speaker_of(plan, router))
    programs.unpacked("pimd")
    print(f"{_NO_MROUTE}, so this lab runs in a guest, on Debian's kernel.", flush=True)
    command = [sys.executable, "-P", "-m", "mcmrpd.lab", "run", str(arguments.file.resolve())]
    return guest.run(command, _GUEST_SET_UP + plan.lab.duration)


def _simulate(arguments: argparse.Namespace) -> int:
    plan = _load_to_play(arguments)
    _announce(plan, f"simulated with seed {arguments.seed}")
    gc.set_threshold(100_000, 20, 20)  # most of what a simulation makes stays until its end
    # Routers that start together flood their advertisements once, and in full packets.
    spread = 0 if len(plan.lab.routers) > conversion.MANY_ROUTERS else START_SPREAD
    network = SimulatedNetwork(plan, arguments.seed, print if arguments.verbose else None, spread)
    return _conclude(plan, Runner(plan, network).play(), arguments.svg)


def _up(arguments: argparse.Namespace) -> int:
    plan, file = load(arguments.file), arguments.file
    if _needs_guest(plan):
        raise LabError(f"{_NO_MROUTE}; `mcmrp-lab run` plays this lab in a guest")
    with running(RealNetwork(plan, slug(file.stem)), keep=True) as network:
        if violations := Runner(plan, network).settle():
            raise LabError(f"the network did not come up: {violations[0].text}")
    print(describe_network(plan))
    print(f"\nConfigurations and logs are in {network.directory}. Try:")
    print(f"  mcmrp-lab exec {file} {plan.daemons[0]} mcmrpctl show neighbors")
    print(f"  mcmrp-lab down {file}")
    return 0


def _web(arguments: argparse.Namespace) -> int:
    plan, file = load(arguments.file), arguments.file
    if _needs_guest(plan):
        raise LabError(f"{_NO_MROUTE}; `mcmrp-lab run` plays this lab in a guest")
    (router,) = _chosen([arguments.router or show.members_router(plan)], plan.daemons, "router")
    parse_listen(arguments.listen)
    with running(RealNetwork(plan, f"{slug(file.stem)}-{os.getpid()}")) as network:
        _announce(plan, "in network namespaces with real daemons")
        show.show(plan, network, router, arguments.listen, 60 * arguments.minutes)
    return 0


def _down(arguments: argparse.Namespace) -> int:
    require_root()
    name = slug(arguments.file.stem)
    if not (HOME / name).exists() and not namespaces.existing(prefix_of(name)):
        print(f"the lab {name} is not up")
    take_down(name)
    return 0


def _execute(arguments: argparse.Namespace) -> int:
    require_root()
    plan, name, node = load(arguments.file), slug(arguments.file.stem), arguments.node
    if node not in plan.slugs:
        raise LabError(f"there is no node {node!r}; {nearest(node, list(plan.slugs), 'nodes')}")
    namespace = namespaces.Namespaces(plan, prefix_of(name)).of[node]
    if not (namespaces.NETNS / namespace).exists():
        raise LabError(f"the lab is not up; start it with `mcmrp-lab up {arguments.file}`")
    environment = os.environ | {
        "MCMRPD_SOCKET": str(Daemon(HOME / name, plan.slugs[node]).socket),
        "PATH": f"{Path(sys.executable).parent}:{os.environ.get('PATH', os.defpath)}",
    }
    command = arguments.command or [os.environ.get("SHELL", "sh")]
    os.execve(namespaces.tool("ip"), ["ip", "netns", "exec", namespace, *command], environment)


def _export(arguments: argparse.Namespace) -> int:
    plan, name = load(arguments.file), arguments.file.stem
    files = containerlab.export(plan, name, arguments.image, arguments.directory, arguments.force)
    print("Wrote", *files, sep="\n  ")
    print(f"Start it with: containerlab deploy --topo {shlex.quote(str(files[0]))}")
    return 0


def _bench(arguments: argparse.Namespace) -> int:
    run_benchmarks(_chosen(arguments.names, list(BENCHMARKS), "benchmark"), arguments.runs)
    return 0


def _reproduce(arguments: argparse.Namespace) -> int:
    names = _chosen(arguments.names, list(EXPERIMENTS), "experiment") or list(SIMULATED)
    reproduce(names, arguments.runs, arguments.seed, arguments.as_graph, arguments.output)
    return 0


def _chosen(names: list[str], choices: list[str], what: str) -> list[str]:
    for name in (each for each in names if each not in choices):
        raise LabError(f"there is no {what} {name!r}; {nearest(name, choices, what + 's')}")
    return list(dict.fromkeys(names))


def _in_guest(arguments: argparse.Namespace) -> int:
    return guest.run(arguments.command or ["uname", "-a"], arguments.minutes * 60)


def _send(arguments: argparse.Namespace) -> int:
    probe.send(*(vars(arguments)[key] for key in ("group", "dscp", "rate", "count", "ttl", "size")))
    return 0


def _receive(arguments: argparse.Namespace) -> int:
    probe.receive(arguments.group, arguments.source, arguments.seconds)
    return 0


def _argument(parse: Callable[[str], T]) -> Callable[[str], T]:
    def checked(text: str) -> T:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return checked


def _positive(text: str) -> int:
    if not (text.isascii() and text.isdigit() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _up_to(most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if (number := _positive(text)) > most:
            raise argparse.ArgumentTypeError(f"{text} is more than {most:,}")
        return number

    return parse


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="mcmrp-lab", description=__doc__)
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(
        name: str, work: Callable[[argparse.Namespace], int], text: str, takes_file: bool = True
    ) -> Callable[..., object]:
        subparser = commands.add_parser(name, help=text, description=text)
        subparser.set_defaults(work=work)
        if takes_file:
            subparser.add_argument("file", type=Path, metavar="FILE", help="a lab file")
        return subparser.add_argument

    svg = "save a picture of the network and its trees; needs Graphviz"
    add = command("run", _run, "play the lab with real daemons; exit 0 if all was as expected")
    add("--logs", type=Path, metavar="DIRECTORY", help="keep the daemons' logs there")
    add("--svg", type=Path, metavar="FILE", help=svg)

    def takes_topology(add: Callable[..., object], text: str) -> None:
        add("file", type=Path, metavar="FILE", help=f"{text}a topology file, or a name in topohub")
        add("--format", choices=reading.FORMATS, help="of a topology (default: by its content)")
        add("--nodes", type=_positive, metavar="N", help="keep only its N best connected nodes")
        add("--demands", type=Path, metavar="FILE", help="send these, from Repetita's format")
        add("--load", type=_positive, metavar="PERCENT", help="of the demands (default: 100)")
        add("--members", type=_positive, metavar="N", help="of each demand's channel (default: 1)")
        add("--seed", type=int, default=0, help="for all that is drawn by lot (default: 0)")

    command("compare", _compare, "play the lab on shortest paths, and then with placement")
    add = command("import", _import, "turn a topology into a lab file", takes_file=False)
    takes_topology(add, "")
    add("--output", "-o", type=Path, metavar="FILE", help="default: standard output")
    add("--force", action="store_true", help="replace that file if it exists")
    add = command(
        "sim", _simulate, "play the lab in the simulator; needs no root", takes_file=False
    )
    takes_topology(add, "a lab file, ")
    add("--verbose", action="store_true", help="print the routers' logs")
    add("--svg", type=Path, metavar="FILE", help=svg)
    command("up", _up, "build the network and start its daemons, with no traffic or events")
    add = command("exec", _execute, "run a command, or a shell, on a node of a lab that is up")
    add("node", metavar="NODE")
    add("command", nargs=argparse.REMAINDER, metavar="COMMAND")
    add = command("web", _web, "keep a lab playing, and show it in a browser", takes_file=False)
    text = "a lab file (default: a demo with three classes and failures)"
    add("file", type=Path, nargs="?", default=show.DEMO, metavar="FILE", help=text)
    add("--router", metavar="NAME", help="whose view to show (default: the first member's)")
    add("--listen", default=DEFAULT_LISTEN, metavar="ADDRESS:PORT", help="default: %(default)s")
    add("--minutes", type=_up_to(1440), default=15, help="how long it runs (default: 15)")
    command("down", _down, "end the daemons, and remove the namespaces")
    add = command("export", _export, "write the network for another tool", takes_file=False)
    add("tool", choices=["containerlab"])
    add("file", type=Path, metavar="FILE", help="a lab file")
    add("directory", type=Path, metavar="DIRECTORY", help="for the topology and the configurations")
    add("--image", default=containerlab.DEFAULT_IMAGE, help="default: %(default)s")
    add("--force", action="store_true", help="replace files that differ")
    add = command("bench", _bench, "run benchmarks, and print their figures", takes_file=False)
    add("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)} (default: all)")
    add("--runs", type=_positive, default=5, help="samples for each figure (default: 5)")
    add = command("reproduce", _reproduce, "run the papers' experiments", takes_file=False)
    text = f"any of {', '.join(EXPERIMENTS)} (default: all but kernel)"
    add("names", nargs="*", metavar="NAME", help=text)
    add("--runs", type=_positive, help="of each (default: what fits in 20 minutes on two cores)")
    add("--seed", type=int, default=0)
    add("--as-graph", metavar="FILE", help="for the on-tree search (default: generated ones)")
    text = "default: results"
    add("--output", "-o", type=Path, default=Path("results"), metavar="DIRECTORY", help=text)
    add = command(
        "guest", _in_guest, "run a command on Debian's kernel, under QEMU", takes_file=False
    )
    add("--minutes", type=_positive, default=30, help="the most that it may take (default: 30)")
    add("command", nargs=argparse.REMAINDER, metavar="COMMAND")
    add = command("send", _send, "send UDP packets to a group; for use with exec", takes_file=False)
    add("group", type=_argument(parse_group), metavar="GROUP")
    add("--dscp", type=_argument(parse_dscp), default=0)
    add("--rate", type=_positive, default=10, help="packets a second (default: 10)")
    add("--count", type=_positive, default=600, help="default: 600")
    add("--ttl", type=_up_to(255), default=64, metavar="TTL", help="default: 64")
    add("--size", type=_up_to(65_507), default=8, metavar="BYTES", help="default: 8")
    add = command("receive", _receive, "join a group, and count what comes", takes_file=False)
    add("group", type=_argument(parse_group), metavar="GROUP")
    add("--source", type=_argument(parse_unicast))
    add("--seconds", type=_positive, default=60, help="default: 60")
    return parser


def main() -> int:
    gc.freeze()  # a long collection would stall a lab's senders, which then send in a burst
    arguments = _parser().parse_args()
    print_any_text()
    try:
        return int(arguments.work(arguments))
    except (ConfigError, LabError, ControlError, OSError) as error:
        print(f"mcmrp-lab: {error}", file=sys.stderr)
        return 2 if isinstance(error, ConfigError) else 1
    except KeyboardInterrupt:
        print("mcmrp-lab: interrupted", file=sys.stderr)
        return 130
