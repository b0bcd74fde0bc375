"""What MCMRP and MSDP tell each other of active sources."""

from mcmrpd.model.exterior import ActiveSource
from mcmrpd.model.forwarding import Key
from mcmrpd.runtime.bus import ProtocolEvent, Question


class SourceHeard(ProtocolEvent):
    """On one of our links, or in a Register."""

    key: Key


class SaCacheChanged(ProtocolEvent):
    announcement: ActiveSource
    is_cached: bool


class GetSources(Question[list[ActiveSource]]):
    """The source with this key, if it is sending. Without one, all that send on our own links."""

    key: Key | None


class IsOurSource(Question[bool]):
    """Whether it is still sending, and we are its RP."""

    announcement: ActiveSource
