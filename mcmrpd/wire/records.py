"""Messages as typed, length-prefixed records, in a packet or in the stream between neighbours."""

import re
import struct
from typing import Any

from mcmrpd.renamed import RECORD_NAMES
from mcmrpd.wire import bgmp, coslsp, edges, embedded_rp, mcmrp, mqma, paqosidmr, placement
from mcmrpd.wire.fields import Field, structure
from mcmrpd.wire.jitter_and_hops import with_jitter_and_hops

_HEAD = struct.Struct("!HH")  # type, length of the body

_Interdomain = paqosidmr.Routed | bgmp.Routed | embedded_rp.Message
RoutedMessage = mcmrp.RoutedMessage | _Interdomain | mqma.Routed | edges.Bootstrap
BorderMessage = (
    paqosidmr.BorderOpen | paqosidmr.PeerMessage | bgmp.PeerMessage | embedded_rp.Message
)
_Lsa = paqosidmr.BorderLsa | bgmp.GroupLsa | placement.Lsa | edges.ProxyLsa
StreamMessage = coslsp.Flooding | mcmrp.HopMessage | _Lsa
Message = (
    coslsp.OnLink | mcmrp.Envelope | RoutedMessage | BorderMessage | StreamMessage | mqma.InSession
)

MESSAGES = coslsp.MESSAGES | mcmrp.MESSAGES | paqosidmr.MESSAGES | mqma.MESSAGES | bgmp.MESSAGES
MESSAGES |= placement.MESSAGES | edges.MESSAGES | embedded_rp.MESSAGES
_BY_CODE: dict[int, Field[Any]] = {
    code: structure(kind, *parts) for code, (kind, parts) in MESSAGES.items()
}
for _code in (*paqosidmr.WITH_METRICS, *bgmp.WITH_METRICS):
    _BY_CODE[_code] = with_jitter_and_hops(_BY_CODE[_code])
_BY_TYPE = {kind: (code, _BY_CODE[code]) for code, (kind, _) in MESSAGES.items()}

NAMES = {kind: re.sub(r"\B([A-Z])", r"_\1", kind.__name__).lower() for kind in _BY_TYPE}
NAMES |= {kind: RECORD_NAMES[name] for kind, name in NAMES.items() if name in RECORD_NAMES}


def encode(message: Message) -> bytes:
    code, field = _BY_TYPE[type(message)]
    body = field.write(message)
    return _HEAD.pack(code, len(body)) + body


def split(data: bytes) -> tuple[list[tuple[int, bytes]], bytes]:
    """The whole records in `data`, as (type, body), and the start of an unfinished one."""
    records, at = [], 0
    while at + _HEAD.size <= len(data):
        code, size = _HEAD.unpack_from(data, at)
        end = at + _HEAD.size + size
        if end > len(data):
            break
        records.append((code, data[end - size : end]))
        at = end
    return records, data[at:]


def decode(code: int, body: bytes) -> Message | None:
    """The message, or none if its type is a newer router's."""
    field = _BY_CODE.get(code)
    return None if field is None else field.decode(body)
