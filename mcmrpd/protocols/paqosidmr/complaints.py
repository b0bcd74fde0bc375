"""Telling the seeker of a foreign stream that is out of bounds by the time it reaches our members.

The seeker knows how a stream enters the domain, but not where in it the members are.
"""

from collections.abc import Iterable

from mcmrpd.model.forwarding import Key
from mcmrpd.protocols.context import Context
from mcmrpd.protocols.paqosidmr.board import Board
from mcmrpd.protocols.paqosidmr.compass import Compass
from mcmrpd.protocols.paqosidmr.domain import Interior
from mcmrpd.protocols.rounds import Round
from mcmrpd.wire.paqosidmr import Complaint


class Complaints:
    def __init__(
        self, context: Context, compass: Compass, board: Board, interior: Interior
    ) -> None:
        self._context = context
        self._compass = compass
        self._board = board
        self._interior = interior
        self._poor: dict[Key, None] = {}  # with members here or not
        self._round = Round(context, self._complain)
        self._next_round = context.alarm(self._begin_round)

    def review(self, keys: Iterable[Key]) -> None:
        for key in keys:
            if not self._compass.is_poor_at(key, self._context.router_id):
                self._poor.pop(key, None)
            elif key not in self._poor:
                self._poor[key] = None
                self._complain([key])
                self._next_round.set_by(self._context.now + self._compass.settings.search_interval)

    def _begin_round(self) -> None:
        if self._poor:
            self._next_round.set(self._context.now + self._compass.settings.search_interval)
            self._round.begin(self._poor)

    def _complain(self, keys: list[Key]) -> None:
        for key in keys:
            if self._board.seeker and key in self._poor and self._interior.supply(key).has_members:
                self._interior.to_router(self._board.seeker, Complaint(key))
