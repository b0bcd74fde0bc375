"""What the border routers tell their own domain: their peers, and the streams that enter."""

from collections.abc import Callable

from mcmrpd.model.address import Address
from mcmrpd.model.exterior import Entrance
from mcmrpd.model.forwarding import Key
from mcmrpd.model.network import Peer
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.flood import MAX_PAGES, Author, Flood
from mcmrpd.protocols.paqosidmr.domain import Interior
from mcmrpd.wire.errors import Reason, RejectedError
from mcmrpd.wire.paqosidmr import MAX_POSTINGS, BorderPeer, Bulletin, Posting


class Board:
    def __init__(
        self,
        context: Context,
        interior: Interior,
        entrance_changed: Callable[[Key], None],
        peers_changed: Callable[[], None],
    ) -> None:
        self._context = context
        self.flood = Flood(context, interior, self._index, self._write_again)
        self._entrance_changed = entrance_changed
        self._peers_changed = peers_changed
        self.entrances: dict[Key, Entrance] = {}
        self.moved_at: dict[Key, float] = {}  # when last, to another path
        self.peers: list[tuple[Address, BorderPeer]] = []  # each with its router, lowest first
        self._postings: dict[Key, dict[Author[Bulletin], Posting]] = {}
        self._own_peers: tuple[BorderPeer, ...] = ()
        self._drafts: dict[int, dict[Key, Posting]] = {}  # our pages from 1 up; 0 has the peers
        self._page_of: dict[Key, int] = {}
        self._roomy: dict[int, None] = {}
        self._unsent: dict[int, None] = {}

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
            postings = tuple(self._drafts[page].values()) if page else ()
            peers = () if page else self._own_peers
            self.flood.publish(Bulletin(*self.flood.heading(page), peers, postings))

    def _page_with_room(self) -> int | None:
        if not self._roomy:
            if len(self._drafts) >= MAX_PAGES:
                self._context.hit_limit("bulletins", "no further streams enter the domain here")
                return None
            page = len(self._drafts) + 1
            self._drafts[page], self._roomy[page] = {}, None
        return next(iter(self._roomy))

    def _write_again(self, page: int) -> None:
        self._unsent[page] = None

    # Everybody's

    def on_bulletin(self, peer: Peer, bulletin: Bulletin) -> None:
        if any(each.key.klass not in self._context.classes.numbers for each in bulletin.postings):
            raise RejectedError(Reason.UNKNOWN_CLASS, "a bulletin names a class that we lack")
        self.flood.receive(peer, bulletin)

    def _index(self, author: Author[Bulletin], old: Bulletin | None, new: Bulletin | None) -> None:
        """A posting may have moved to a page that came first, so only the very same one goes."""
        keys: dict[Key, None] = {}
        for posting in old.postings if old else ():
            keys[posting.key] = None
            if self._postings.get(posting.key, {}).get(author) is posting:
                del self._postings[posting.key][author]
        for posting in new.postings if new else ():
            keys[posting.key] = None
            self._postings.setdefault(posting.key, {})[author] = posting
        for key in keys:
            self._choose_entrance(key)
        if (page := new or old) and page.page == 0:
            self._list_peers()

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
        authors = [each for each in self.flood.authors.values() if each.counts and 0 in each.pages]
        peers = sorted({(each.router, peer) for each in authors for peer in each.pages[0].peers})
        if peers != self.peers:
            self.peers = peers
            self._peers_changed()
