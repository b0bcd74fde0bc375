"""Pages that a router floods in its own domain, apart from link state.

So what they say makes nobody compute paths. One lasts as long as the run of the daemon that wrote
it, or until that writes the page again.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Generic, Protocol, TypeVar

from mcmrpd.model.address import Address
from mcmrpd.model.network import Peer
from mcmrpd.paths.topology import Topology
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.crossing import STALE_TIME
from mcmrpd.protocols.timers import NEVER

MAX_PAGES = 0xFFFF
_REPEAT_INTERVAL = 300.0  # for a router that had no room, or had given the writer up


class Page(Protocol):
    @property
    def origin(self) -> Address: ...
    @property
    def epoch(self) -> int: ...
    @property
    def page(self) -> int: ...
    @property
    def sequence(self) -> int: ...


class Neighborhood(Protocol):
    @property
    def topology(self) -> Topology: ...
    def neighbors(self) -> Iterable[Peer]: ...
    def epoch_of(self, router: Address) -> int | None: ...

    def to_neighbor(self, peer: Peer, message: object) -> None:
        """Reliable and in order."""


P = TypeVar("P", bound=Page)


@dataclass(eq=False)
class Author(Generic[P]):
    """One run of one router."""

    router: Address
    epoch: int
    pages: dict[int, P] = field(default_factory=dict)
    expires: float = NEVER
    counts: bool = False


class Flood(Generic[P]):
    """`changed` gets a page as it was and as it is; the same twice if only `counts` has changed."""

    def __init__(
        self,
        context: Context,
        around: Neighborhood,
        changed: Callable[[Author[P], P | None, P | None], None],
        write_again: Callable[[int], None],
    ) -> None:
        self._context = context
        self._around = around
        self._changed = changed
        self._write_again = write_again
        self._own = Author[P](context.router_id, context.epoch, counts=True)
        self.authors = {(context.router_id, context.epoch): self._own}
        self._sequence = 0
        self._review = context.alarm(self.review)
        self._repeat = context.alarm(self._say_all_again)

    def heading(self, page: int) -> tuple[Address, int, int, int]:
        """The first four fields of our next page."""
        self._sequence += 1
        return self._own.router, self._own.epoch, page, self._sequence

    def publish(self, page: P) -> None:
        self._take(self._own, page)
        self._repeat.set_by(self._context.now + _REPEAT_INTERVAL)

    def catch_up(self, peer: Peer) -> None:
        for author in self.authors.values():
            for page in author.pages.values():
                self._around.to_neighbor(peer, page)

    def receive(self, peer: Peer, page: P) -> None:
        context, name = self._context, (page.origin, page.epoch)
        if page.origin == context.router_id:
            return
        author = self.authors.get(name) or Author(*name)
        old = author.pages.get(page.page)
        if old is None and sum(len(each.pages) for each in self.authors.values()) >= MAX_PAGES:
            context.hit_limit("bulletins", "ignoring further news from the domain's routers")
        elif old is None or old.sequence < page.sequence:
            if name not in self.authors:
                self.authors[name] = author
                self._judge(author)
            self._take(author, page, peer)

    def review(self) -> None:
        """Call when the link-state database has changed."""
        for name, author in list(self.authors.items()):
            if author is self._own:
                continue
            counted = author.counts
            self._judge(author)
            if is_gone := self._context.now >= author.expires:
                del self.authors[name]
            for page in author.pages.values() if is_gone or author.counts != counted else ():
                self._changed(author, page, None if is_gone else page)

    def _judge(self, author: Author[P]) -> None:
        """What a restarted router said before holds for a while, if it stayed reachable."""
        is_reachable = author.router in self._around.topology.routers
        if self._around.epoch_of(author.router) == author.epoch:
            author.counts, author.expires = is_reachable, NEVER
        else:
            author.expires = min(author.expires, self._context.now + STALE_TIME)
            self._review.set_by(author.expires)
            author.counts &= is_reachable

    def _take(self, author: Author[P], page: P, sender: Peer | None = None) -> None:
        old, author.pages[page.page] = author.pages.get(page.page), page
        for peer in self._around.neighbors():
            if peer != sender:
                self._around.to_neighbor(peer, page)
        self._changed(author, old, page)

    def _say_all_again(self) -> None:
        for page in list(self._own.pages):
            self._write_again(page)
