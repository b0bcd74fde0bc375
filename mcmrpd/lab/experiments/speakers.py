"""The daemon's QoS-BGMP alone, one speaker for each domain, on a graph of any size.

A whole router has at most 128 interfaces, and the Internet's hubs have more neighbours. So here the
protocol gets its surroundings from the graph, and its records arrive at once, in the order sent.
"""

from collections import Counter, deque
from collections.abc import Iterable
from random import Random

from mcmrpd.api import bidir as api
from mcmrpd.api.border import Border, BorderChanged, Exit
from mcmrpd.config.schema import Config
from mcmrpd.lab.topologies.internet import Internet
from mcmrpd.model.address import Address, Family
from mcmrpd.model.network import Peer
from mcmrpd.model.qos import PERFECT, Metrics
from mcmrpd.paths.topology import Topology
from mcmrpd.protocols.bgmp.protocol import Bgmp
from mcmrpd.router import settings
from mcmrpd.router.interdomain_settings import for_bgmp
from mcmrpd.runtime.context import Context
from mcmrpd.wire import bgmp
from mcmrpd.wire.paqosidmr import BorderPeer
from mcmrpd.wire.records import Message

_GROUP = Address.parse("239.8.0.1")
_TOO_THIN = Metrics(bandwidth_bps=10**6)  # for a sender


def _address(asn: int) -> Address:
    return Address((10 << 24 | asn).to_bytes(4))


class Speakers:
    def __init__(self, internet: Internet, root: int, search_ttl: int) -> None:
        self.internet, self.root = internet, root
        table = {
            "range": [{"groups": str(_GROUP)}],
            "sender": [{"rate": "2Mbit"}],
            "search_ttl": search_ttl,
        }
        self.config = Config.model_validate(
            {"asn": 1, "interface": [{"name": "x"}], "bidirectional": table}
        )
        self.newcomer = 0  # while one searches
        self.sent: Counter[type] = Counter()
        self.mail: deque[tuple[int, int, Message]] = deque()  # from, to, and the record
        self._speakers: dict[int, _Speaker] = {}

    @property
    def tree(self) -> set[int]:
        trees = (
            (asn, each.bgmp.trees.by_group.get(_GROUP)) for asn, each in self._speakers.items()
        )
        return {self.root, *(asn for asn, tree in trees if tree and tree.parent)}

    def join(self, asn: int) -> None:
        self._set_party(asn, api.EVERY_SOURCE)

    def search(self, asn: int) -> tuple[set[int], int]:
        """A sender asks, and goes away. Give the domains whose offers the search brought it, and
        the hops of the search's messages.

        Only its own links are too thin. So the default path fails, and every domain that is
        searched passes its check.
        """
        before, self.newcomer = self.sent[bgmp.TreeSearch], asn
        self._set_party(asn, api.Party(True, _address(asn)))
        weighed = self._speakers[asn].bgmp.trees.by_group[_GROUP].offers
        offers = {each.offer.asn for each in weighed if not each.offer.is_default}
        self._set_party(asn, None)
        self.newcomer = 0
        return offers, self.sent[bgmp.TreeSearch] - before

    def _set_party(self, asn: int, party: api.Party | None) -> None:
        speaker = self._speaker(asn)
        hosts = api.LocalHosts((party,) if party else (), is_attached=True)
        speaker.bgmp.handle(api.LocalHostsChanged(_GROUP, hosts))
        speaker.work()
        while self.mail:
            sender, hearer, message = self.mail.popleft()
            speaker = self._speaker(hearer)
            if sender == hearer and isinstance(message, bgmp.Routed):
                speaker.bgmp.receive_routed(_address(sender), message)
            elif isinstance(message, bgmp.PeerMessage):
                speaker.bgmp.receive_from_peer(sender, message)
            speaker.work()

    def _speaker(self, asn: int) -> "_Speaker":
        if asn not in self._speakers:
            self._speakers[asn] = _Speaker(self, asn)
        return self._speakers[asn]


class _Speaker:
    """The transport and the borders of one router. Each border has its peer's AS as its index."""

    def __init__(self, speakers: Speakers, asn: int) -> None:
        self._speakers, self._asn, self._us = speakers, asn, _address(asn)
        config, peers = speakers.config, speakers.internet.neighbors[asn]
        context = Context(self._us, config.class_table, settings.limits(config), Random(asn), 0)
        self.topology = Topology(self._us, {}, config.class_table, 1)
        self._exits = {n: Exit(self._us, BorderPeer(_address(n), n, False, 0)) for n in peers}
        context.bus.answer(api.GetRp, lambda _: self._us)
        context.bus.answer(api.WasOnTree, lambda _: False)
        context.bus.subscribe(api.BidirStateChanged, lambda _: None)
        self.bgmp = Bgmp(context, for_bgmp(config)._replace(asn=asn), self, self)
        self.bgmp.handle(api.LocalHostsChanged(_GROUP, api.LocalHosts(is_attached=True)))
        for peer in peers:
            self.bgmp.handle(BorderChanged(peer, Border(peer, _address(peer), peer)))

    def work(self) -> None:
        while self.bgmp.is_busy:
            self.bgmp.work()

    def all_qos_exits(self, family: Family) -> list[Exit]:
        return list(self._exits.values())

    def qos_exits(self, address: Address) -> list[Exit]:
        end = self._speakers.root if address.is_multicast else int.from_bytes(address[1:])
        return [self._exits[path[0]] for path in self._speakers.internet.paths(self._asn, end)]

    def is_root_domain(self, group: Address) -> bool:
        return self._asn == self._speakers.root

    def to_router(self, router: Address, message: Message) -> None:
        self._speakers.mail.append((self._asn, self._asn, message))

    def to_peer(self, interface: int, message: Message) -> None:
        self._speakers.sent[type(message)] += 1
        self._speakers.mail.append((self._asn, interface, message))

    def metrics(self, interface: int, klass: int) -> Metrics:
        return _TOO_THIN if self._asn == self._speakers.newcomer else PERFECT

    # With one router, no data and no restart, the rest has nothing to do.

    def neighbors(self) -> Iterable[Peer]:
        return ()

    def epoch_of(self, router: Address) -> None:
        return None

    def to_neighbor(self, peer: Peer, message: Message) -> None:
        pass

    def has_let_expire(self, peer: Peer, expires: float) -> bool:
        return True

    def has_peer_let_expire(self, interface: int, expires: float) -> bool:
        return True
