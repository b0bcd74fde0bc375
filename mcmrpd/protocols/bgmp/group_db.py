"""Who in this domain has a part in each group. Each router floods an LSA for each of its own.

These are the paper's updates between internal peers, and its summary rule holds: an LSA sums
up the router's own hosts and its external targets, and never what another LSA says.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mcmrpd.api.domain import Transport
from mcmrpd.model.address import Address
from mcmrpd.paths.propagation import differs_much
from mcmrpd.runtime.context import Context
from mcmrpd.services.opaque_lsa import MAX_PAGES, Advertiser, Flood
from mcmrpd.wire.bgmp import GroupLsa


class GroupDatabase:
    def __init__(
        self, context: Context, transport: Transport, changed: Callable[[Address], object]
    ) -> None:
        self._context = context
        self._changed = changed
        self.flood = Flood(context, transport, self._index, self._write_again)
        self.others: dict[Address, dict[Advertiser[GroupLsa], GroupLsa]] = {}  # by group
        self._pages: list[GroupLsa] = []
        self._page_of: dict[Address, int] = {}
        self._free: list[int] = []

    def of(self, group: Address) -> dict[Address, GroupLsa]:
        """By router, without our own. A restarted router's word holds until it says another."""
        found = sorted(self.others.get(group, {}).items(), key=lambda each: each[0].expires)
        return {advertiser.router: lsa for advertiser, lsa in found if advertiser.counts}

    def advertise(self, group: Address, is_exact: bool, **fields: Any) -> None:
        """Unless `is_exact`, a small change in the values alone waits."""
        page = self._page_of.get(group)
        if page is not None:
            old = self._pages[page]
            new = GroupLsa(old.origin, old.epoch, page, old.sequence, group, **fields)
            is_news = replace(new, outlook=old.outlook) != old
            if new == old or not (is_exact or is_news or differs_much(old.outlook, new.outlook)):
                return
        elif self._free or len(self._pages) < MAX_PAGES:
            page = self._page_of[group] = self._free.pop() if self._free else len(self._pages)
        else:
            self._context.hit_limit("bulletins", "the domain hears of no further groups from us")
            return
        self._publish(GroupLsa(*self.flood.heading(page), group, **fields))

    def withdraw(self, group: Address) -> None:
        if (page := self._page_of.pop(group, None)) is not None:
            self._free.append(page)
            self._publish(GroupLsa(*self.flood.heading(page), group, is_withdrawn=True))

    def _publish(self, lsa: GroupLsa) -> None:
        self._pages[lsa.page : lsa.page + 1] = [lsa]
        self.flood.publish(lsa)

    def _write_again(self, page: int) -> None:
        self._publish(replace(self._pages[page], sequence=self.flood.heading(page)[-1]))

    def _index(
        self, advertiser: Advertiser[GroupLsa], old: GroupLsa | None, new: GroupLsa | None
    ) -> None:
        """A group may have moved to a page that came first, so only the very same one goes."""
        if advertiser.router == self._context.router_id:
            return
        if old and self.others.get(old.group, {}).get(advertiser) is old:
            del self.others[old.group][advertiser]
            if not self.others[old.group]:
                del self.others[old.group]
            self._changed(old.group)
        if new and not new.is_withdrawn:
            known = self.others.setdefault(new.group, {})
            for earlier in [e for e in known if e.router == advertiser.router]:
                if earlier.expires < advertiser.expires:
                    del known[earlier]
            if advertiser not in known or known[advertiser].sequence <= new.sequence:
                known[advertiser] = new
            self._changed(new.group)
