"""All that the release offered is still there. Additions pass, and a removal fails."""

import importlib
import json
import warnings
from functools import cache
from pathlib import Path

import pytest

from mcmrpd.config.schema import load
from mcmrpd.wire import records
from tests.release import surface
from tests.support import release


@cache
def recorded(name):
    return json.loads((Path(__file__).with_name(release.RELEASE) / f"{name}.json").read_text())


def broken(old, new):
    """Of the names in `old`: those that are gone, or no longer take the same calls."""
    return {
        name: new.get(name, "gone")
        for name, signature in old.items()
        if name not in new
        or (signature is not None and not surface.takes_the_same_calls(signature, new[name] or []))
    }


def test_public_python_names_keep_their_signatures_and_warn_of_nothing():
    present = {}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for name in recorded("public"):
            path, _, attribute = name.partition(":")
            module, present[f"{path}:"] = importlib.import_module(path), None
            if attribute in vars(module):
                present |= surface.describe(name, getattr(module, attribute))
    assert broken(recorded("public"), present) == {}


def test_the_mininet_node_keeps_its_signatures():
    present = surface.mininet_node(release.ROOT / "labs/mininet/mcmrpd_node.py")
    assert broken(recorded("mininet"), present) == {}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_every_other_module_and_class_still_imports():
    gone = [
        f"{path}:{name}"
        for path, classes in recorded("private").items()
        for module in [importlib.import_module(path)]
        for name in classes
        if not isinstance(getattr(module, name, None), type)
    ]
    assert gone == []


def test_commands_and_flags_remain():
    assert set(recorded("commands")) - set(surface.commands()) == set()


def test_configuration_and_lab_keys_remain():
    assert set(recorded("keys")) - set(surface.keys()) == set()


def test_every_view_and_diagnosis_keeps_its_json_fields():
    shown = {e.split()[2] for e in recorded("commands") if e.startswith("mcmrpctl show ")}
    views = sorted(each for each in shown if not each.startswith("-"))
    titles = {each.partition(":")[0] for each in recorded("fields")}
    assert titles == {*(f"show {view}" for view in views), "explain", "trace"}

    present = surface.view_fields(views, release.source() / "labs")
    assert set(recorded("fields")) - set(present) == set()


@pytest.mark.parametrize("name", recorded("files"))
def test_its_configuration_files_mean_what_they_meant(name):
    present = surface.plain(load(release.source() / name))
    assert list(surface.lacking(recorded("files")[name], present)) == []


def test_its_lab_files_load():
    files = list(release.source().glob("labs/*.toml"))
    assert len(files) == 7
    for file in files:
        assert surface.lab_file(file).configs


def test_its_bytes_decode_to_the_same_values():
    for kind, data, value in recorded("wire"):
        present = surface.plain(surface.DECODERS[kind](bytes.fromhex(data)))
        assert list(surface.lacking(value, present, f"{kind} {data}")) == []


def test_our_records_begin_as_its_records_did():
    """A later version may only append to a record."""
    for data in (bytes.fromhex(data) for kind, data, _ in recorded("wire") if kind == "record"):
        ours = records.encode(surface.DECODERS["record"](data))
        assert (ours[:2], ours[4 : len(data)]) == (data[:2], data[4:])


def test_decode_and_the_metrics_name_each_record_as_they_did():
    encoded = [bytes.fromhex(data) for kind, data, _ in recorded("wire") if kind == "record"]
    assert list(surface.lacking(recorded("decode"), surface.decoded(encoded))) == []
    labels = [records.NAMES[type(surface.DECODERS["record"](each))] for each in encoded]
    assert labels == [row["type"] for row in recorded("decode")]


@pytest.mark.parametrize(
    ("new", "is_kept"),
    [
        (lambda a, b=1, *, c=2: None, True),
        (lambda a=0, b=1, d=3, *, c=2, **more: None, True),
        (lambda a, b=1: None, False),
        (lambda a, renamed=1, *, c=2: None, False),
        (lambda a, b=5, *, c=2: None, False),
        (lambda a, b, *, c=2: None, False),
        (lambda a, d=3, b=1, *, c=2: None, False),
        (lambda a, b=1, *, c=2, d: None, False),
    ],
)
def test_the_comparison_lets_only_additions_pass(new, is_kept):
    old = {"f": surface.signature(lambda a, b=1, *, c=2: None)}
    assert (broken(old, {"f": surface.signature(new), "g": None}) == {}) == is_kept
    assert broken(old, {}) == {"f": "gone"}


def test_the_comparison_of_values_lets_only_additions_pass():
    assert list(surface.lacking({"a": [{"b": 1}]}, {"a": [{"b": 1, "c": 2}], "d": 3})) == []
    assert list(surface.lacking({"a": [{"b": 1}], "c": 2}, {"a": [{"b": 2}]})) == [
        "/a/0/b was 1, and is 2",
        "/c is gone",
    ]
