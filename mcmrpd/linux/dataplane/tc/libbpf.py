"""A thin binding of libbpf: loading a program, its maps, and attaching it with tc."""

import ctypes
import errno
import os
import struct
from collections.abc import Callable, Iterator, Mapping
from ctypes import byref, c_char_p, c_int, c_size_t, c_uint32, c_uint64, c_void_p
from functools import cache
from pathlib import Path
from typing import NamedTuple

INGRESS, EGRESS = 1, 2
_REPLACE = _NO_EXIST = 1
_MAX_MAPS = 32
_PROGRAM_INFO = struct.Struct("=52xIQ16s")  # of struct bpf_prog_info: its maps and its name
_PROGRAM_ID = struct.Struct("=4xI")
_MAP_INFO = struct.Struct("=8xIII4x16s")  # of struct bpf_map_info: its sizes and its name
_Sample = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_size_t)


class _Hook(ctypes.Structure):
    _fields_ = (("sz", c_size_t), ("ifindex", c_int), ("point", c_int), ("parent", c_uint32))


class _Filter(ctypes.Structure):
    _fields_ = (
        ("sz", c_size_t),
        *((name, c_uint32) for name in ("prog_fd", "flags", "prog_id", "handle", "priority")),
    )


@cache
def _library() -> ctypes.CDLL:
    try:
        library = ctypes.CDLL("libbpf.so.1", use_errno=True)
    except OSError:
        raise OSError(errno.ENOENT, "libbpf.so.1 is missing (Debian's package libbpf1)") from None
    for name in (
        "bpf_object__open_file",
        "bpf_object__find_map_by_name",
        "bpf_object__find_program_by_name",
        "bpf_object__next_map",
        "ring_buffer__new",
    ):
        getattr(library, name).restype = c_void_p
    library.bpf_map_update_elem.argtypes = (c_int, c_char_p, c_char_p, c_uint64)
    if not os.environ.get("MCMRPD_LIBBPF_LOG"):
        library.libbpf_set_print(None)
    return library


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(-result, os.strerror(-result))
    return result


def _pointer(result: int | None) -> c_void_p:
    if result is None:
        _checked(-(ctypes.get_errno() or errno.ENOENT))
    return c_void_p(result)


def _info(descriptor: int, layout: struct.Struct, request: bytes = b"") -> bytes:
    buffer, size = ctypes.create_string_buffer(request, layout.size), c_uint32(layout.size)
    _checked(_library().bpf_obj_get_info_by_fd(descriptor, buffer, byref(size)))
    return buffer.raw


class Map:
    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self._library = _library()
        self.key_size, self.value_size, self.capacity, name = _MAP_INFO.unpack(
            _info(descriptor, _MAP_INFO)
        )
        self.name: str = name.rstrip(b"\0").decode()
        self._value = ctypes.create_string_buffer(self.value_size)

    def __setitem__(self, key: bytes, value: bytes) -> None:
        _checked(self._library.bpf_map_update_elem(self.descriptor, key, value, 0))

    def add(self, key: bytes, value: bytes) -> bool:
        """Unless the key is there. Say whether it was not."""
        result = self._library.bpf_map_update_elem(self.descriptor, key, value, _NO_EXIST)
        return result != -errno.EEXIST and _checked(result) == 0

    def update(self, keys: bytes, values: bytes) -> None:
        """Each holds its items one after the other. They are written in order, with one call."""
        if count := len(keys) // self.key_size:
            items = keys, values, byref(c_uint32(count))
            _checked(self._library.bpf_map_update_batch(self.descriptor, *items, None))

    def __getitem__(self, key: bytes) -> bytes:
        _checked(self._library.bpf_map_lookup_elem(self.descriptor, key, self._value))
        return self._value.raw

    def __delitem__(self, key: bytes) -> None:
        _checked(self._library.bpf_map_delete_elem(self.descriptor, key))

    def __iter__(self) -> Iterator[bytes]:
        key, following = None, ctypes.create_string_buffer(self.key_size)
        while self._library.bpf_map_get_next_key(self.descriptor, key, following) == 0:
            key = following.raw
            yield key

    def per_cpu(self, key: bytes) -> bytes:
        """A per-CPU map's values, one after the other."""
        cpus = _checked(self._library.libbpf_num_possible_cpus())
        values = ctypes.create_string_buffer(self.value_size * cpus)
        _checked(self._library.bpf_map_lookup_elem(self.descriptor, key, values))
        return values.raw


class Program:
    """A loaded object file. It lives for as long as the process, or any filter that uses it."""

    def __init__(self, path: Path, sizes: Mapping[str, int], reuse: Mapping[str, Map]) -> None:
        library = _library()
        self._object = _pointer(library.bpf_object__open_file(bytes(path), None))
        for name, size in sizes.items():
            _checked(library.bpf_map__set_max_entries(self._find(name), size))
        for name, existing in reuse.items():
            _checked(library.bpf_map__reuse_fd(self._find(name), existing.descriptor))
        _checked(library.bpf_object__load(self._object))

    def map(self, name: str) -> Map:
        return Map(_checked(_library().bpf_map__fd(self._find(name))))

    def map_descriptors(self) -> list[int]:
        library, found, each = _library(), [], None
        while address := library.bpf_object__next_map(self._object, each):
            each = c_void_p(address)
            if not library.bpf_map__is_internal(each) & 1:
                found.append(_checked(library.bpf_map__fd(each)))
        return found

    def entry_point(self, name: str) -> int:
        found = _pointer(_library().bpf_object__find_program_by_name(self._object, name.encode()))
        return _checked(_library().bpf_program__fd(found))

    def _find(self, name: str) -> c_void_p:
        return _pointer(_library().bpf_object__find_map_by_name(self._object, name.encode()))


class Ring:
    def __init__(self, ring: Map) -> None:
        self._samples: list[bytes] = []
        self._most = 0
        self._callback: Callable[..., int] = _Sample(self._take)
        self._ring = _pointer(
            _library().ring_buffer__new(ring.descriptor, self._callback, None, None)
        )

    def read(self, most: int) -> list[bytes]:
        self._samples, self._most = [], most
        _library().ring_buffer__consume(self._ring)
        return self._samples

    def _take(self, _: int, data: int, size: int) -> int:
        self._samples.append(ctypes.string_at(data, size))
        return -(len(self._samples) >= self._most)  # a negative result ends the round


class Slot(NamedTuple):
    """Where a filter sits."""

    ifindex: int
    direction: int
    priority: int
    handle: int

    def attach(self, program: int) -> None:
        """Replaces what was in the slot, with no moment in between."""
        _checked(self._call("bpf_tc_attach", prog_fd=program, flags=_REPLACE)[0])

    def detach(self) -> None:
        """It may be gone already, with its device."""
        self._call("bpf_tc_detach")

    def program(self) -> int | None:
        """The id of the one in the slot."""
        result, found = self._call("bpf_tc_query")
        return int(found.prog_id) if result >= 0 else None

    def _call(self, function: str, **fields: int) -> tuple[int, _Filter]:
        hook = _Hook(ctypes.sizeof(_Hook), self.ifindex, self.direction)
        options = _Filter(ctypes.sizeof(_Filter), handle=self.handle, priority=self.priority)
        for name, value in fields.items():
            setattr(options, name, value)
        return getattr(_library(), function)(byref(hook), byref(options)), options


def id_of(program: int) -> int:
    return int(_PROGRAM_ID.unpack(_info(program, _PROGRAM_ID))[0])


def describe(program_id: int) -> tuple[str, list[int]]:
    """A program's name and the ids of its maps. This needs CAP_SYS_ADMIN, as `open_map` does."""
    program = _checked(_library().bpf_prog_get_fd_by_id(program_id))
    ids = (c_uint32 * _MAX_MAPS)()
    request = _PROGRAM_INFO.pack(_MAX_MAPS, ctypes.addressof(ids), b"")
    count, _, name = _PROGRAM_INFO.unpack(_info(program, _PROGRAM_INFO, request))
    os.close(program)
    return name.rstrip(b"\0").decode(), list(ids[:count])


def open_map(map_id: int) -> Map:
    return Map(_checked(_library().bpf_map_get_fd_by_id(map_id)))


def create_hooks(index: int) -> bool:
    """Give the device a clsact qdisc. Say whether it had none."""
    result = _library().bpf_tc_hook_create(byref(_Hook(ctypes.sizeof(_Hook), index, INGRESS)))
    return result != -errno.EEXIST and _checked(result) == 0


def destroy_hooks(index: int) -> None:
    _library().bpf_tc_hook_destroy(byref(_Hook(ctypes.sizeof(_Hook), index, INGRESS | EGRESS)))
