"""The daemon's side of merge.h and protect.h."""

import struct
import time
from collections.abc import Callable, Iterable, Mapping

from mcmrpd.linux.dataplane.tc.libbpf import Program
from mcmrpd.model.protection import SILENCE, InputCounters, Merge, Protection

_U32 = struct.Struct("=I")
_PROTECTION = struct.Struct("=2QI4xQ16x")
_INPUT = struct.Struct("=4Q")


class Protections:
    """An entry is named by its key in the kernel. `bits` turns interfaces into a set of ports."""

    def __init__(
        self,
        program: Program,
        bits: Callable[[Iterable[int]], tuple[int, int]],
        indexes: Callable[[int, int], list[int]],
    ) -> None:
        self._protections, self._inputs = program.map("protections"), program.map("inputs")
        self._bits, self._indexes = bits, indexes
        self._iifs: dict[bytes, set[int]] = {key: set() for key in self._protections}
        for name in self._inputs:
            self._iifs.setdefault(name[: -_U32.size], set()).update(_U32.unpack(name[-_U32.size :]))

    @property
    def is_in_use(self) -> bool:
        return bool(self._iifs)

    def among(self, keys: Mapping[bytes, object]) -> set[bytes]:
        return self._iifs.keys() & keys.keys()

    def add(self, key: bytes, protection: Protection, forwarded: int) -> None:
        """Before the entry is written. `forwarded` is what it has counted so far."""
        last_ns = _PROTECTION.unpack(self._protections[key])[-1] if key in self._iifs else 0
        self._protections[key] = _PROTECTION.pack(
            *self._bits(protection.oifs), protection.mtu, last_ns
        )
        known = self._iifs.setdefault(key, set())
        for index in set(protection.iifs) - known:
            self._inputs[key + _U32.pack(index)] = _INPUT.pack(0, time.monotonic_ns(), 0, forwarded)
            known.add(index)

    def trim(self, key: bytes, protection: Protection | None) -> None:
        """After the entry is written."""
        for index in self._iifs[key].difference(protection.iifs if protection else ()):
            self._iifs[key].remove(index)
            del self._inputs[key + _U32.pack(index)]
        if protection is None:
            del self._iifs[key], self._protections[key]

    def read(self, key: bytes, merge: Merge) -> Protection:
        low, high, mtu, _ = _PROTECTION.unpack(self._protections[key])
        return Protection(
            merge, tuple(sorted(self._iifs[key])), tuple(self._indexes(low, high)), mtu
        )

    def inputs(self, key: bytes, forwarded: int) -> tuple[InputCounters, ...]:
        if key not in self._iifs:
            return ()
        found, silent_before = [], _PROTECTION.unpack(self._protections[key])[-1] - SILENCE * 1e9
        for index in sorted(self._iifs[key]):
            packets, last_ns, lag_ns, before = _INPUT.unpack(self._inputs[key + _U32.pack(index)])
            lost = max(0, forwarded - before - packets)
            found.append(
                InputCounters(index, packets, lost, lag_ns // 1000, last_ns < silent_before)
            )
        return tuple(found)
