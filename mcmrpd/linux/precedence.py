"""Loading the classifier that drops a class's AFx2 and AFx3 before the rest of it."""

import struct
from pathlib import Path
from typing import NamedTuple

from mcmrpd.linux.dataplane.tc.libbpf import Program
from mcmrpd.model.qos import MAX_CLASSES, ClassTable, drops_first

_PROGRAM = Path(__file__).parent / "dataplane/tc/precedence.o"
_SHAPE = struct.Struct(f"=QQII{MAX_CLASSES}I{MAX_CLASSES}s64s")
_PACE = 0.97  # of the link's rate, so that no virtual queue is shorter than its real one


class Classifier(NamedTuple):
    classes: ClassTable
    rate_bps: int
    packets: int  # that each queue holds
    guaranteed: float  # the part of the link that the classes' shares are of
    first_discard: int  # the HTB class that drops class 0's packets

    def load(self) -> int:
        """Give a descriptor of the program. Each call makes one with virtual queues of its own."""
        classes = self.classes.classes
        dscps = sum(1 << dscp for each in classes for dscp in drops_first(each))
        shares = [int(each.share_ppm * self.guaranteed) for each in classes]
        program = Program(_PROGRAM, {}, {})
        program.map("shapes")[bytes(4)] = _SHAPE.pack(
            round(8 * 1024 * 1e9 / (_PACE * self.rate_bps)),
            dscps,
            self.packets,
            self.first_discard,
            *shares,
            *[0] * (MAX_CLASSES - len(shares)),
            bytes(each.priority for each in classes),
            bytes(self.classes.of_dscp),
        )
        return program.entry_point("precedence")
