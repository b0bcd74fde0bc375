"""What a version offers to programs and scripts, as plain values.

This runs on the release to make its record, and on the present code to compare with that. So it
imports only public names.
"""

import argparse
import ast
import dataclasses
import enum
import importlib
import inspect
import json
import re
import subprocess
import sys
import tempfile
import tomllib
import typing
from pathlib import Path
from unittest import mock

from pydantic import BaseModel
from scapy.layers.inet import IP
from scapy.layers.l2 import Ether
from scapy.utils import wrpcap

from mcmrpd.config.schema import Config
from mcmrpd.lab.rig import Lab, Plan, Rig, link, plan
from mcmrpd.lab.sim.network import SimulatedNetwork
from mcmrpd.model.address import Address
from mcmrpd.wire import bgp, igmp, msdp, packet, pim, records

PROGRAMS = {
    "mcmrpd": "mcmrpd.daemon.main",
    "mcmrpctl": "mcmrpd.ctl.main",
    "mcmrp-lab": "mcmrpd.lab.main",
}
KEY = b"a secret of the domain"
DECODERS = {
    "packet": lambda data: packet.decode(data, []),
    "signed packet": lambda data: packet.decode(data, [KEY]),
    "record": lambda data: records.decode(*records.split(data)[0][0]),
    "igmp": igmp.decode,
    "bgp": lambda data: bgp.decode(data, True),
    "msdp": msdp.decode,
    "pim": pim.decode,
}


def plain(value):
    """As JSON has it. Classes lose their names, and their fields keep them."""
    if isinstance(value, BaseModel):
        return {name: plain(each) for name, each in value}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {f.name: plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if hasattr(value, "_asdict"):
        return plain(value._asdict())
    if isinstance(value, enum.Enum):
        return plain(value.value)
    if isinstance(value, bytes):
        return str(value) if isinstance(value, Address) else value.hex()
    if isinstance(value, dict):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, set | frozenset):
        return sorted(map(plain, value), key=str)
    return value if isinstance(value, int | float | str | None) else "(object)"


def lacking(old, new, path=""):
    """Where `new` does not have what `old` had. More keys in a mapping are no loss."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old:
            if key in new:
                yield from lacking(old[key], new[key], f"{path}/{key}")
            else:
                yield f"{path}/{key} is gone"
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for number, pair in enumerate(zip(old, new, strict=True)):
            yield from lacking(*pair, f"{path}/{number}")
    elif old != new:
        yield f"{path} was {old!r}, and is {new!r}"


# Python


def signature(function):
    """Each parameter as `kind name` or `kind name=default`."""
    described = []
    for each in inspect.signature(function).parameters.values():
        default = "" if each.default is each.empty else f"={json.dumps(plain(each.default))}"
        described.append(f"{each.kind.value} {each.name}{default}")
    return described


def takes_the_same_calls(old, new):
    """The old parameters are as they were, and any new one is optional and displaces none."""
    kinds = inspect.Parameter
    positional = (str(kinds.POSITIONAL_ONLY.value), str(kinds.POSITIONAL_OR_KEYWORD.value))
    starred = (str(kinds.VAR_POSITIONAL.value), str(kinds.VAR_KEYWORD.value))
    new = [each.partition("=")[0] if each.partition("=")[0] in old else each for each in new]
    leading = [each for each in old if each.startswith(positional)]
    added = [each for each in new if each not in old]
    return (
        new[: len(leading)] == leading
        and set(old) <= set(new)
        and all("=" in each or each.startswith(starred) for each in added)
    )


def members(kind):
    """A class's public attributes, with the signatures of those that are functions."""
    found = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("mcmrpd"):
            assigned = re.findall(r"\bself\.(\w+)", inspect.getsource(base))
            found |= dict.fromkeys([*assigned, *vars(base).get("__annotations__", ())])
            for name, value in vars(base).items():
                is_function = isinstance(value, classmethod | staticmethod)
                if is_function or inspect.isfunction(value):
                    found[name] = signature(getattr(kind, name))
                elif not name.startswith("model_"):  # pydantic's own
                    found[name] = None
    if hasattr(kind, "fields_desc"):
        return {each.name: None for each in kind.fields_desc} | {
            name: each for name, each in found.items() if each and not name.startswith("_")
        }
    return {name: each for name, each in found.items() if not name.startswith("_")}


def describe(name, value):
    """A module's attribute, and all that hangs on it, each with its signature if it has one."""
    if not (inspect.isclass(value) and value.__module__.startswith("mcmrpd")):
        return {name: signature(value) if inspect.isfunction(value) else None}
    if issubclass(value, BaseModel):
        value.model_rebuild()  # until it is first used, its signature is `**data`
    if issubclass(value, enum.Enum):
        found = {name: None} | {f"{name}.{each.name}={each.value}": None for each in value}
    elif issubclass(value, bytes | Exception) and "__init__" not in vars(value):
        found = {name: None}
    else:
        found = {name: None if hasattr(value, "fields_desc") else signature(value)}
    return found | {f"{name}.{member}": each for member, each in members(value).items()}


def defined_in(file):
    """The names without an underscore that a module defines, and does not merely import."""
    for node in ast.parse(file.read_text()).body:
        if isinstance(node, ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef):
            names = [node.name]
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            names = [e.id for target in targets for e in ast.walk(target) if type(e) is ast.Name]
        else:
            names = []
        yield from (name for name in names if not name.startswith("_"))


def mininet_node(file):
    """Mininet is not among our libraries, so the node is read and not imported."""
    (node,) = (each for each in ast.parse(file.read_text()).body if isinstance(each, ast.ClassDef))
    node.bases, namespace = [], {"subprocess": subprocess, "Any": typing.Any}
    exec(compile(ast.Module([node], []), str(file), "exec"), namespace)
    functions = {n: f for n, f in vars(namespace[node.name]).items() if inspect.isfunction(f)}
    found = dict.fromkeys(re.findall(r"\bself\.(\w+)", ast.unparse(node)))
    found |= {name: signature(function) for name, function in functions.items()}
    return {f"{node.name}.{name}": each for name, each in found.items() if name[0] != "_"}


# Commands and keys


class _ParsedError(Exception):
    pass


def commands():
    def stop(parser, *_):
        raise _ParsedError(parser)

    found = []
    for program, module in PROGRAMS.items():
        with (
            mock.patch.object(argparse.ArgumentParser, "parse_known_args", stop),
            mock.patch("sys.argv", [program]),
        ):
            try:
                importlib.import_module(module).main()
            except _ParsedError as error:
                found += _words(program, error.args[0])
    return sorted(found)


def _words(command, parser):
    yield command
    positionals = 0
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, each in action.choices.items():
                yield from _words(f"{command} {name}", each)
            continue
        if not action.option_strings:
            positionals += 1
        for name in action.option_strings or [f"argument {positionals}"]:
            yield f"{command} {name}"
            yield from (f"{command} {name} {choice}" for choice in action.choices or ())


def keys():
    return sorted([*_keys("configuration: ", Config), *_keys("lab: ", Lab)])


def _keys(path, annotation):
    if typing.get_origin(annotation) is typing.Literal:
        yield from (f"{path.removesuffix('.')} = {each}" for each in typing.get_args(annotation))
    elif inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            for key in getattr(field.validation_alias, "choices", [field.alias or name]):
                yield f"{path}{key}"
                yield from _keys(f"{path}{key}.", field.annotation)
    else:
        for inner in typing.get_args(annotation):
            yield from _keys(path, inner)


def lab_file(file):
    return Plan(Lab.model_validate(tomllib.loads(file.read_text())))


# JSON


def fields(title, value):
    """Every field of these rows, with those of the objects within them."""
    if isinstance(value, list):
        for each in value:
            yield from fields(title, each)
    elif isinstance(value, dict):
        for name, each in value.items():
            yield f"{title} {name}"
            yield from fields(f"{title} {name}", each)


def view_fields(views, labs):
    """Of all routers, in the release's labs and in one with what those lack."""
    links = [link(each) for each in ("src a", "a b", "b c", "c rcv")]
    aggregated = plan(links, aggregation={"manager": "b", "groups": "232.0.0.0/8"})
    rig = Rig(aggregated, SimulatedNetwork(aggregated))
    rig.join(group="232.1.1.1", source="src")
    rig.join("c", "239.1.1.1")
    rig.send(group="232.1.1.1", dscp="EF")
    rig.pause(5)
    found = set(_ask_all(rig, views, {"232.1.1.1"}))
    for name in ("demo", "interdomain", "bidirectional"):
        lab = lab_file(labs / f"{name}.toml")
        rig = Rig(lab, SimulatedNetwork(lab))
        rig.settle()
        for flow in lab.lab.flows:
            rig.network.send(flow, rig.network.now(), 60_000)
        for event in (each for each in lab.lab.events if each.do == "join"):
            rig.director.apply(event)
            rig.pause(0.5)
        rig.pause(3)
        found.update(_ask_all(rig, views, {str(flow.group) for flow in lab.lab.flows}))
    return sorted(found)


def _ask_all(rig, views, groups):
    for router in rig.plan.lab.routers:
        for view in views:
            filters = {"group": min(groups)} if view == "tree" else {}
            yield from fields(f"show {view}:", rig.show(router, view, **filters))
    for command in ("explain", "trace"):
        request = {"command": command, "group": min(groups)}
        yield from fields(f"{command}:", rig.network.ask(rig.plan.lab.routers[-1], request))


def decoded(encoded_records):
    """What `mcmrpctl decode --json` makes of a capture of these."""
    header = packet.Header(Address.parse("10.255.0.1"), 7, 1)
    ends = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
    start = ends / IP(src="10.0.0.1", dst="10.0.0.2", proto=253)
    frames = [start / packet.encode(header, each, []) for each in encoded_records]
    for frame in frames:
        frame.time = 0
    with tempfile.TemporaryDirectory() as folder:
        wrpcap(file := str(Path(folder) / "all.pcap"), frames)
        command = [sys.executable, "-P", "-m", "mcmrpd.ctl", "decode", file, "--all", "--json"]
        return json.loads(subprocess.check_output(command))
