"""The border database: each border router's peers, and the ingress of each stream from outside.

Every router has it, from the border LSAs that are flooded in the domain. So none needs BGP or MSDP
to find a foreign source's root, and no stream is brought in twice.
"""

from collections.abc import Callable, Iterable

from mcmrpd.api.border import FormerLsaReceived, IngressChanged
from mcmrpd.api.domain import Transport
from mcmrpd.model.address import Address, Family
from mcmrpd.model.exterior import Ingress
from mcmrpd.model.forwarding import Key
from mcmrpd.model.network import Peer
from mcmrpd.model.qos import PERFECT
from mcmrpd.runtime.context import Context
from mcmrpd.services.opaque_lsa import MAX_PAGES, Advertiser, Flood
from mcmrpd.wire.errors import Reason, RejectedError
from mcmrpd.wire.paqosidmr import MAX_INGRESS_RECORDS, BorderLsa, BorderPeer, IngressRecord


class BorderDatabase:
    def __init__(
        self, context: Context, transport: Transport, peers_changed: Callable[[], None]
    ) -> None:
        self._context = context
        self.flood = Flood(context, transport, self._index, self._write_again)
        self._transport = transport
        self._peers_changed = peers_changed
        self.ingresses: dict[Key, Ingress] = {}
        self.moved_at: dict[Key, float] = {}  # when last, to another path
        self.peers: list[tuple[Address, BorderPeer]] = []  # each with its router, lowest first
        self._records: dict[Key, dict[Advertiser[BorderLsa], IngressRecord]] = {}
        self._own_peers: tuple[BorderPeer, ...] = ()
        self._drafts: dict[
            int, dict[Key, IngressRecord]
        ] = {}  # our pages from 1 up; 0 has the peers
        self._page_of: dict[Key, int] = {}
        # A page has one family, as a router that knows only IPv4 cannot read the other.
        self._roomy: dict[Family, dict[int, None]] = {family: {} for family in Family}
        self._unsent: dict[int, None] = {}

    @property
    def designated_borders(self) -> dict[Family, Address]:
        """Of each family, the lowest border router, but a silent one only if all are.

        It alone searches for foreign streams.
        """
        silent = self._transport.topology.silent
        ranked = sorted(self.peers, key=lambda each: each[0] in silent) if silent else self.peers
        return {peer.address.family: router for router, peer in reversed(ranked)}

    @property
    def is_busy(self) -> bool:
        return bool(self._unsent)

    def ingress(self, key: Key) -> Ingress | None:
        """None unless the domain is on the tree. For a source of our own, it is the first hop."""
        if first_hop := key.source and self._transport.topology.first_hop(key.source):
            return Ingress(first_hop, (), PERFECT)
        return self.ingresses.get(key)

    def answering_ingress(self, key: Key) -> Ingress | None:
        """The same, unless it is a border router whose daemon is silent."""
        ingress = self.ingress(key)
        if ingress and ingress.as_path and ingress.router in self._transport.topology.silent:
            return None
        return ingress

    def agrees(self, key: Key, marking: int, among: Iterable[int] | None = None) -> bool:
        """Whether the stream's other classes enter by borders that mark so.

        If not, one packet could come by both in two classes, or by neither.
        """
        classes = self._context.classes.numbers if among is None else among
        others = (self.ingresses.get(key._replace(klass=k)) for k in classes if k != key.klass)
        return all(each.marking == marking for each in others if each)

    def is_by_pim(self, ingress: Ingress) -> bool:
        peers = [peer for router, peer in self.peers if router == ingress.router]
        return any(peer.speaks_pim and (peer.asn,) == ingress.as_path[-1:] for peer in peers)

    # Ours

    def set_peers(self, peers: tuple[BorderPeer, ...]) -> None:
        if peers != self._own_peers:
            self._own_peers, self._unsent[0] = peers, None

    def advertise(self, key: Key, record: IngressRecord | None) -> None:
        roomy = self._roomy[key.group.family]
        page = self._page_of.get(key) or (record and self._page_with_room(roomy))
        if not page or self._drafts[page].get(key) == record:
            return
        draft, self._unsent[page] = self._drafts[page], None
        if record is None:
            del draft[key], self._page_of[key]
        else:
            draft[key], self._page_of[key] = record, page
        if len(draft) < MAX_INGRESS_RECORDS:
            roomy[page] = None
        else:
            roomy.pop(page, None)

    def flush(self) -> None:
        pages, self._unsent = self._unsent, {}
        for page in pages:
            records = tuple(self._drafts[page].values()) if page else ()
            peers = () if page else self._own_peers
            ipv4, ipv6 = (tuple(e for e in peers if e.address.family is each) for each in Family)
            self.flood.publish(BorderLsa(*self.flood.heading(page), ipv4, records, ipv6))

    def _page_with_room(self, roomy: dict[int, None]) -> int | None:
        if not roomy:
            if len(self._drafts) >= MAX_PAGES:
                self._context.hit_limit("bulletins", "no further streams enter the domain here")
                return None
            page = len(self._drafts) + 1
            self._drafts[page], roomy[page] = {}, None
        return next(iter(roomy))

    def _write_again(self, page: int) -> None:
        self._unsent[page] = None

    # Everybody's

    def receive(self, peer: Peer, lsa: BorderLsa) -> None:
        if any(each.key.klass not in self._context.classes.numbers for each in lsa.postings):
            raise RejectedError(Reason.UNKNOWN_CLASS, "a border LSA names a class that we lack")
        context = self._context
        if lsa.origin == context.router_id and lsa.epoch != context.epoch:
            context.publish(FormerLsaReceived(lsa))
        self.flood.receive(peer, lsa)

    def _index(
        self, advertiser: Advertiser[BorderLsa], old: BorderLsa | None, new: BorderLsa | None
    ) -> None:
        """A record may have moved to a page that came first, so only the very same one goes."""
        keys: dict[Key, None] = {}
        for record in old.postings if old else ():
            keys[record.key] = None
            if self._records.get(record.key, {}).get(advertiser) is record:
                del self._records[record.key][advertiser]
        for record in new.postings if new else ():
            keys[record.key] = None
            self._records.setdefault(record.key, {})[advertiser] = record
        for key in keys:
            self._choose_ingress(key)
        if (page := new or old) and page.page == 0:
            self._list_peers()

    def _choose_ingress(self, key: Key) -> None:
        records = self._records.get(key, {})
        if not records:
            self._records.pop(key, None)
        rivals = [(p.generation, a.router, a.expires, p) for a, p in records.items() if a.counts]
        ingress = None
        if rivals:
            generation, router, _, record = max(rivals)
            ingress = Ingress(router, record.as_path, record.metrics, generation, record.marking)
        if ingress != (old := self.ingresses.get(key)):
            if ingress is None:
                self.moved_at.pop(key, None)
            elif old and old.as_path != ingress.as_path:
                self.moved_at[key] = self._context.now
            self.ingresses.pop(key, None)
            if ingress is not None:
                self.ingresses[key] = ingress
            self._context.publish(IngressChanged(key, ingress))

    def _list_peers(self) -> None:
        advertisers = [
            each for each in self.flood.advertisers.values() if each.counts and 0 in each.pages
        ]
        peers = sorted(
            {
                (each.router, peer)
                for each in advertisers
                for peer in (*each.pages[0].peers, *each.pages[0].ipv6_peers)
            }
        )
        if peers != self.peers:
            self.peers = peers
            self._peers_changed()
