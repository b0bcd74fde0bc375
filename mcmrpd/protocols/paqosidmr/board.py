"""What the border routers tell their own domain: their peers, and the streams that enter by them.

Bulletins are flooded to every router, apart from link state, so a stream that comes or goes makes
nobody compute paths. One lasts as long as the run of the daemon that wrote it.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from mcmrpd.model.address import Address
from mcmrpd.model.exterior import Entrance
from mcmrpd.model.forwarding import Key
from mcmrpd.model.network import Peer
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.crossing import STALE_TIME
from mcmrpd.protocols.paqosidmr.domain import Interior
from mcmrpd.protocols.timers import NEVER
from mcmrpd.wire.errors import Reason, RejectedError
from mcmrpd.wire.paqosidmr import MAX_POSTINGS, BorderPeer, Bulletin, Posting

_MAX_PAGES = 0xFFFF
_REPEAT_INTERVAL = 300.0  # for a router that had no room, or had given the writer up


@dataclass(eq=False)
class _Author:
    """One run of one border router."""

    router: Address
    epoch: int
    pages: dict[int, Bulletin] = field(default_factory=dict)
    expires: float = NEVER
    counts: bool = False


class Board:
    def __init__(
        self,
        context: Context,
        interior: Interior,
        entrance_changed: Callable[[Key], None],
        peers_changed: Callable[[], None],
    ) -> None:
        self._context = context
        self._interior = interior
        self._entrance_changed = entrance_changed
        self._peers_changed = peers_changed
        self.entrances: dict[Key, Entrance] = {}
        self.moved_at: dict[Key, float] = {}  # when last, to another path
        self.peers: list[tuple[Address, BorderPeer]] = []  # each with its router, lowest first
        self._own = _Author(context.router_id, context.epoch, counts=True)
        self._authors = {(context.router_id, context.epoch): self._own}
        self._postings: dict[Key, dict[_Author, Posting]] = {}
        self._own_peers: tuple[BorderPeer, ...] = ()
        self._drafts: dict[int, dict[Key, Posting]] = {}  # our pages from 1 up; 0 has the peers
        self._page_of: dict[Key, int] = {}
        self._roomy: dict[int, None] = {}
        self._unsent: dict[int, None] = {}
        self._sequence = 0
        self._review = context.alarm(self.review)
        self._repeat = context.alarm(self._say_all_again)

    @property
    def seeker(self) -> Address | None:
        """The one router that looks for foreign streams, so that none is brought in twice."""
        return self.peers[0][0] if self.peers else None

    @property
    def is_busy(self) -> bool:
        return bool(self._unsent)

    # Ours

    def set_peers(self, peers: tuple[BorderPeer, ...]) -> None:
        if peers != self._own_peers:
            self._own_peers, self._unsent[0] = peers, None

    def post(self, key: Key, posting: Posting | None) -> None:
        page = self._page_of.get(key) or (posting and self._page_with_room())
        if not page or self._drafts[page].get(key) == posting:
            return
        draft, self._unsent[page] = self._drafts[page], None
        if posting is None:
            del draft[key], self._page_of[key]
        else:
            draft[key], self._page_of[key] = posting, page
        if len(draft) < MAX_POSTINGS:
            self._roomy[page] = None
        else:
            self._roomy.pop(page, None)

    def flush(self) -> None:
        pages, self._unsent = self._unsent, {}
        for page in pages:
            self._sequence += 1
            postings = tuple(self._drafts[page].values()) if page else ()
            peers = () if page else self._own_peers
            own = self._own
            self._take(own, Bulletin(own.router, own.epoch, page, self._sequence, peers, postings))
            self._repeat.set_by(self._context.now + _REPEAT_INTERVAL)

    def _page_with_room(self) -> int | None:
        if not self._roomy:
            if len(self._drafts) >= _MAX_PAGES:
                self._context.hit_limit("bulletins", "no further streams enter the domain here")
                return None
            page = len(self._drafts) + 1
            self._drafts[page], self._roomy[page] = {}, None
        return next(iter(self._roomy))

    def _say_all_again(self) -> None:
        self._unsent.update(dict.fromkeys(self._own.pages))

    # Everybody's

    def catch_up(self, peer: Peer) -> None:
        for author in self._authors.values():
            for bulletin in author.pages.values():
                self._interior.to_neighbor(peer, bulletin)

    def on_bulletin(self, peer: Peer, bulletin: Bulletin) -> None:
        context, name = self._context, (bulletin.origin, bulletin.epoch)
        if any(posting.key.klass not in context.classes.numbers for posting in bulletin.postings):
            raise RejectedError(Reason.UNKNOWN_CLASS, "a bulletin names a class that we lack")
        if bulletin.origin == context.router_id:
            return
        author = self._authors.get(name) or _Author(*name)
        old = author.pages.get(bulletin.page)
        if old is None and sum(len(each.pages) for each in self._authors.values()) >= _MAX_PAGES:
            context.hit_limit("bulletins", "ignoring further news from the borders")
        elif old is None or old.sequence < bulletin.sequence:
            if name not in self._authors:
                self._authors[name] = author
                self._judge(author)
            self._take(author, bulletin, peer)

    def review(self) -> None:
        """Call when the link-state database has changed."""
        for name, author in list(self._authors.items()):
            if author is self._own:
                continue
            counted = author.counts
            self._judge(author)
            postings = [each for page in author.pages.values() for each in page.postings]
            if self._context.now >= author.expires:
                del self._authors[name]
                self._index(author, postings, ())
                self._list_peers()
            elif author.counts != counted:
                self._index(author, postings, postings)
                self._list_peers()

    def _judge(self, author: _Author) -> None:
        """What a restarted router said before holds for a while, if it stayed reachable."""
        is_reachable = author.router in self._interior.topology.routers
        if self._interior.epoch_of(author.router) == author.epoch:
            author.counts, author.expires = is_reachable, NEVER
        else:
            author.expires = min(author.expires, self._context.now + STALE_TIME)
            self._review.set_by(author.expires)
            author.counts &= is_reachable

    def _take(self, author: _Author, bulletin: Bulletin, sender: Peer | None = None) -> None:
        old, author.pages[bulletin.page] = author.pages.get(bulletin.page), bulletin
        for peer in self._interior.neighbors():
            if peer != sender:
                self._interior.to_neighbor(peer, bulletin)
        self._index(author, old.postings if old else (), bulletin.postings)
        if bulletin.page == 0:
            self._list_peers()

    def _index(self, author: _Author, old: Iterable[Posting], new: Iterable[Posting]) -> None:
        """A posting may have moved to a page that came first, so only the very same one goes."""
        keys: dict[Key, None] = {}
        for posting in old:
            keys[posting.key] = None
            if self._postings.get(posting.key, {}).get(author) is posting:
                del self._postings[posting.key][author]
        for posting in new:
            keys[posting.key] = None
            self._postings.setdefault(posting.key, {})[author] = posting
        for key in keys:
            self._choose_entrance(key)

    def _choose_entrance(self, key: Key) -> None:
        postings = self._postings.get(key, {})
        if not postings:
            self._postings.pop(key, None)
        rivals = [(p.generation, a.router, a.expires, p) for a, p in postings.items() if a.counts]
        entrance = None
        if rivals:
            generation, router, _, posting = max(rivals)
            entrance = Entrance(
                router, posting.as_path, posting.metrics, generation, posting.marking
            )
        if entrance != (old := self.entrances.get(key)):
            if entrance is None:
                self.moved_at.pop(key, None)
            elif old and old.as_path != entrance.as_path:
                self.moved_at[key] = self._context.now
            self.entrances.pop(key, None)
            if entrance is not None:
                self.entrances[key] = entrance
            self._entrance_changed(key)

    def _list_peers(self) -> None:
        authors = [each for each in self._authors.values() if each.counts and 0 in each.pages]
        peers = sorted({(each.router, peer) for each in authors for peer in each.pages[0].peers})
        if peers != self.peers:
            self.peers = peers
            self._peers_changed()
