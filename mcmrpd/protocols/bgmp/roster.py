"""Who in this domain has a part in each group. Each router floods a Presence for each of its own.

These are the paper's updates between internal peers, and its summary rule holds: a Presence sums
up the router's own hosts and its external targets, and never what another Presence says.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mcmrpd.model.address import Address
from mcmrpd.paths.propagation import differs_much
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.flood import MAX_PAGES, Author, Flood, Neighborhood
from mcmrpd.wire.bgmp import Presence


class Roster:
    def __init__(
        self, context: Context, around: Neighborhood, changed: Callable[[Address], object]
    ) -> None:
        self._context = context
        self._changed = changed
        self.flood = Flood(context, around, self._index, self._write_again)
        self.others: dict[Address, dict[Author[Presence], Presence]] = {}  # by group
        self._pages: list[Presence] = []
        self._page_of: dict[Address, int] = {}
        self._free: list[int] = []

    def of(self, group: Address) -> dict[Address, Presence]:
        """By router, without our own. A restarted router's word holds until it says another."""
        found = sorted(self.others.get(group, {}).items(), key=lambda each: each[0].expires)
        return {author.router: presence for author, presence in found if author.counts}

    def post(self, group: Address, is_exact: bool, **fields: Any) -> None:
        """Unless `is_exact`, a small change in the values alone waits."""
        page = self._page_of.get(group)
        if page is not None:
            old = self._pages[page]
            new = Presence(old.origin, old.epoch, page, old.sequence, group, **fields)
            if new == old or not (
                is_exact
                or replace(new, outlook=old.outlook) != old
                or differs_much(old.outlook, new.outlook)
            ):
                return
        elif self._free or len(self._pages) < MAX_PAGES:
            page = self._page_of[group] = self._free.pop() if self._free else len(self._pages)
        else:
            self._context.hit_limit("bulletins", "the domain hears of no further groups from us")
            return
        self._publish(Presence(*self.flood.heading(page), group, **fields))

    def withdraw(self, group: Address) -> None:
        if (page := self._page_of.pop(group, None)) is not None:
            self._free.append(page)
            self._publish(Presence(*self.flood.heading(page), group, is_withdrawn=True))

    def _publish(self, presence: Presence) -> None:
        self._pages[presence.page : presence.page + 1] = [presence]
        self.flood.publish(presence)

    def _write_again(self, page: int) -> None:
        self._publish(replace(self._pages[page], sequence=self.flood.heading(page)[-1]))

    def _index(self, author: Author[Presence], old: Presence | None, new: Presence | None) -> None:
        """A group may have moved to a page that came first, so only the very same one goes."""
        if author.router == self._context.router_id:
            return
        if old and self.others.get(old.group, {}).get(author) is old:
            del self.others[old.group][author]
            if not self.others[old.group]:
                del self.others[old.group]
            self._changed(old.group)
        if new and not new.is_withdrawn:
            known = self.others.setdefault(new.group, {})
            for earlier in [e for e in known if e.router == author.router]:
                if earlier.expires < author.expires:
                    del known[earlier]
            if author not in known or known[author].sequence <= new.sequence:
                known[author] = new
            self._changed(new.group)
