"""Who wants one source's packets, and on which interfaces. Pure functions of the state."""

from mcmrpd.model.address import Address
from mcmrpd.model.network import LOOPBACK, NOWHERE
from mcmrpd.protocols.mcmrp.instance import Instance
from mcmrpd.protocols.mcmrp.state import Channel, Entry
from mcmrpd.wire.mcmrp import Rank


class Interest:
    """The members' side of one (S,G), worked out anew for each reconciliation."""

    def __init__(self, mcmrp: Instance, source: Address, channel: Channel) -> None:
        receivers, self._channel = mcmrp.receivers, channel
        self._admission = mcmrp.admission
        self.shared = mcmrp.table.get(None, channel.group)
        # Where the shared trees come in, if we are their root for a PIM network's RP
        self.rp_iif = mcmrp.roots.info(self.shared).source_iif if self.shared else NOWHERE
        self._source_iif = source_iif = mcmrp.roots.info(channel).source_lan
        self.members = members = receivers.members(channel.group)
        self.lost_asserts = receivers.lost_asserts(source, channel.group)
        self.is_listed = False  # some member names the source, to have it or to block it
        self.wanting: list[int] = []  # links with members that want it, whoever serves them
        self.served: list[int] = []  # of those, the ones that we must bring it to
        self.class_requests: dict[int, int] = {}  # of those, the ones that ask for a class
        self.blocked_requests: dict[int, int] = {}  # or would, if their link carried nothing else
        for index, wanted in members.items():
            self.is_listed |= source in wanted.sources
            if wanted.wants(source):
                self.wanting.append(index)
                if (index != source_iif or source_iif == LOOPBACK) and receivers.serves(
                    index, channel.group
                ):
                    self.served.append(index)
                    klass = receivers.requested_class(index, source, channel.group)
                    if klass is not None and self._is_ours_alone(index):
                        self.class_requests[index] = klass
                    elif klass is not None:
                        self.blocked_requests[index] = klass

    def names_source(self, links: list[int]) -> bool:
        return any(not self.members[index].exclude for index in links)

    def requesting(self, klass: int) -> list[int]:
        return [index for index, asked_for in self.class_requests.items() if asked_for == klass]

    def marked(self) -> list[int]:
        """The links that get the stream as the source marks it: all but those that get copies."""
        if not self.class_requests:
            return self.served
        entries, asked = self._channel.entries, self.class_requests
        return [i for i in self.served if i not in asked or not entries[asked[i]].committed]

    def wanting_marked(self) -> list[int]:
        """Of `wanting`, all but the links that get copies from us."""
        if not self.class_requests:
            return self.wanting
        with_copies = set(self.served).difference(self.marked())
        return [index for index in self.wanting if index not in with_copies]

    def insisting(self) -> list[int]:
        """Of `marked`, those that are not just waiting for an answer to their class request."""
        if not self.class_requests:
            return self.served
        entries, asked = self._channel.entries, self.class_requests
        return [i for i in self.marked() if i not in asked or True in entries[asked[i]].refusals]

    def inherited(self, entry: Entry) -> list[int]:
        """The shared tree's branches that still want the source.

        Members on such a link keep it wanted even if every router there has pruned it, because
        their own router leaves the link to us.
        """
        if self.shared is None:
            return []
        return [
            peer.interface
            for peer in self.shared.entries[entry.klass].downstream
            if (peer not in entry.pruned_by or peer.interface in self.wanting)
            and peer.interface != self._source_iif
        ]

    def withheld(self, entry: Entry) -> set[int]:
        """The shared tree's branches that are not admitted, on links with no members of ours."""
        if self.shared is None:
            return set()
        return self._admission.withheld(self.shared.entries[entry.klass]).difference(self.served)

    def shared_iif(self, entry: Entry) -> int:
        shared = self.shared.entries[entry.klass] if self.shared else None
        if shared is None or shared.joined is None:
            return NOWHERE
        return shared.upstream.interface if shared.upstream else self.rp_iif

    def by_shared_tree(self, entry: Entry) -> tuple[list[int], bool]:
        """Where we send the source's packets if they come down the shared tree, and whether we
        need them at all: members on the link that they come by need no output."""
        if self.shared is None:
            return [], False
        shared = self.shared.entries[entry.klass]
        if shared.joined is None:
            return [], False
        iif = self.shared_iif(entry)
        if any(p.interface == iif and rank is Rank.COPY for p, rank in entry.claims.items()):
            return [], False  # what comes there in this class are copies, for somebody else
        members = [index for index in self.marked() if self.members[index].exclude]
        wanted = {*members, *self.inherited(entry)}.intersection(shared.won)
        taken = {peer.interface for peer in entry.claims}
        # A source tree's branch may exist only for the RP, and the RP joins only for us. If we
        # pruned because that branch serves our link, it would go, and come back, without end.
        kept = {
            peer.interface for peer, rank in entry.claims.items() if rank is not Rank.SOURCE_BRANCH
        }
        oifs = sorted(wanted - taken - self.withheld(entry))
        # A branch on the link that a PIM router sends onto needs no output either.
        is_overheard = iif == self.rp_iif and iif in self.inherited(entry)
        return oifs, bool(wanted - kept) or iif in members or LOOPBACK in members or is_overheard

    def admits_copies(self, index: int, klass: int, is_root: bool) -> bool:
        """Every host on a link hears what is sent there, so all its members must have asked.

        On the source's own link, the root would take another router's copies for the source's.
        """
        if index == self._source_iif and not is_root:
            return False
        return index not in self.wanting or self.class_requests.get(index) == klass

    def _is_ours_alone(self, index: int) -> bool:
        """Whether nothing brings the stream onto this link as marked, for other routers."""
        for entry in (*self._channel.entries, *(self.shared.entries if self.shared else ())):
            peers = [peer for peer, rank in entry.claims.items() if rank is not Rank.COPY]
            if not entry.remarked:
                peers += [*entry.downstream, *filter(None, [entry.upstream])]
            if any(peer.interface == index for peer in peers):
                return False
        return True
