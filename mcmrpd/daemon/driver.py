"""Drives a router: events in, one timer, and its actions carried out on the kernel."""

import asyncio
import logging
from collections.abc import Callable, Iterable
from itertools import groupby
from typing import Any, cast

from mcmrpd.daemon import logs
from mcmrpd.daemon.kernel import Kernel
from mcmrpd.management.clearing import CountedSinceClear
from mcmrpd.model import actions
from mcmrpd.model.events import CountersRead, Event
from mcmrpd.model.histogram import Histogram
from mcmrpd.router.core import Router

_LATE = 0.1
_DELAY_BOUNDS = (0.002, 0.005, 0.01, 0.02, 0.03, 0.05, 0.075, 0.1, 0.25, 0.5, 1, 5)

log = logging.getLogger(__name__)


class Driver:
    def __init__(self, router: Router, kernel: Kernel) -> None:
        self.router = router
        self._kernel = kernel
        self._loop = asyncio.get_running_loop()
        self._timer: asyncio.TimerHandle | None = None
        self._is_due = False
        self._is_stopped = False
        self.counted = CountedSinceClear(kernel)
        self.delays = Histogram(_DELAY_BOUNDS)  # of the timer

    def feed(self, events: Iterable[Event]) -> None:
        for event in events:
            self.router.handle(event, self._loop.time())
        self.wake()

    def wake(self) -> None:
        """Poll soon. A timer runs after the sockets that are ready, so input comes in batches."""
        if not self._is_due:
            self._arm(self._loop.time(), is_due=True)

    def stop(self) -> None:
        self._is_stopped = True
        if self._timer is not None:
            self._timer.cancel()

    def perform(self, todo: Iterable[actions.Action | actions.SetEntries]) -> None:
        for kind, run in groupby(todo, type):
            if kind is actions.SetEntry and self.counted.at_clear:
                changes = cast("Iterable[actions.SetEntry]", run)
                self._write(self._kernel.dataplane.set_entries, map(self._note_removal, changes))
            elif kind is actions.SetEntry:
                self._write(self._kernel.dataplane.set_entries, run)
            elif kind is actions.SetEntries:
                self._write(self._kernel.dataplane.set_batches, run)
            else:
                self._perform_each(cast("Iterable[actions.Action]", run))
        self._kernel.routes.flush()

    def _note_removal(self, change: actions.SetEntry) -> actions.SetEntry:
        if change.forwarding is None:
            self.counted.at_clear.pop(change.key, None)
        return change

    def _write(self, write: Callable[[Iterable[Any]], None], run: Iterable[object]) -> None:
        try:
            write(run)
        except OSError as error:
            log.warning("data plane: cannot write entries: %s", error.strerror)

    def _perform_each(self, todo: Iterable[actions.Action]) -> None:
        kernel = self._kernel
        for action in todo:
            match action:
                case (
                    actions.SendOnLink()
                    | actions.SendEcho()
                    | actions.SendIgmp()
                    | actions.SendPim()
                ):
                    kernel.sockets.send(action)
                case actions.SendRouted():
                    kernel.routes.flush()
                    kernel.sockets.send(action)
                case actions.SetSourceLinks():
                    try:
                        kernel.dataplane.set_source_links(action.links)
                    except OSError as error:
                        log.warning("data plane: cannot write the external sources: %s", error)
                case actions.Heartbeat():
                    kernel.dataplane.heartbeat()
                case actions.SetRoute():
                    kernel.routes.set(action.klass, action.prefix, action.next_hop)
                case actions.RoutesComplete():
                    kernel.routes.remove_stale()
                case actions.Relay():
                    key = action.unless_forwarded
                    if key is None or kernel.dataplane.is_first_copy(key, action.packet):
                        kernel.sockets.relay(action)
                case actions.ReadCounters(with_drops=True):
                    obstacles = tuple(each.text for each in kernel.obstacles())
                    drops = tuple(kernel.drops())
                    self.feed([CountersRead({}, action.ticket, (), drops, obstacles)])
                case actions.ReadCounters():
                    counters = {key: kernel.counters(key) for key in action.keys}
                    inputs = kernel.inputs(action.keys[0]) if len(action.keys) == 1 else ()
                    self.feed([CountersRead(counters, action.ticket, inputs)])
                case actions.Connect():
                    kernel.connections.connect(action)
                case actions.SendTcp():
                    kernel.connections.send(action.endpoint, action.data)
                case actions.Disconnect():
                    kernel.connections.disconnect(action.endpoint)
                case actions.Log():
                    log.log(action.level, "%s", action.text, extra=logs.FROM_THE_ROUTER)

    def _arm(self, when: float, is_due: bool) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._is_due = is_due
        if not self._is_stopped:
            self._timer = self._loop.call_at(when, self._poll, when)

    def _poll(self, when: float) -> None:
        now, was_due, self._is_due = self._loop.time(), self._is_due, False
        self.delays.observe(max(0.0, now - when))
        if now - when > _LATE and not was_due:
            self.wake()  # we were not running: hear the neighbours before timing them out
            return
        for event in self._kernel.sockets.read_patient():
            self.router.handle(event, self._loop.time())
        self.perform(self.router.poll_in_batches(self._loop.time()))
        if not self._is_due:
            self._arm(max(now, self.router.deadline), is_due=False)
