"""The life of the daemon: start, reload, and the two ways to stop."""

import asyncio
import logging
import os
import signal
from collections.abc import Iterable
from contextlib import AsyncExitStack
from enum import Enum, auto
from pathlib import Path
from random import SystemRandom
from typing import Any

from mcmrpd import __version__
from mcmrpd.config.files import ConfigError, Keyring, read_keys
from mcmrpd.config.schema import Config, load, needs_restart
from mcmrpd.daemon import logs
from mcmrpd.daemon.commands import Commands
from mcmrpd.daemon.control import ControlServer
from mcmrpd.daemon.driver import Driver
from mcmrpd.daemon.exporter import MetricsServer
from mcmrpd.daemon.kernel import Kernel
from mcmrpd.linux import process, supervisor
from mcmrpd.linux.errors import KernelError
from mcmrpd.linux.links import Links
from mcmrpd.model.address import Address, Prefix
from mcmrpd.model.events import EntriesAdopted, Event
from mcmrpd.router.core import Router
from mcmrpd.router.interfaces import choose_router_id
from mcmrpd.runtime.timers import AFTER_REPAIR

_TENDING_INTERVAL = 1.0

log = logging.getLogger(__name__)


class Ending(Enum):
    WITHDRAW = auto()  # leave the domain, and the kernel as it was found
    DETACH = auto()  # leave the kernel forwarding, for the next daemon to adopt


def read_configuration(path: Path, must_read_keys: bool = True) -> tuple[Config, Keyring]:
    """Secrets are often for root alone, which must not keep others from checking the rest."""
    config, keys = load(path), {}
    for name in config.key_files:
        try:
            keys[name] = read_keys(path.parent / name)
        except ConfigError as error:
            if must_read_keys or not isinstance(error.__cause__, PermissionError):
                raise
            log.warning("configuration: %s was not checked: permission denied", path.parent / name)
    return config, keys


class Service:
    def __init__(self, path: Path, config: Config, keys: Keyring) -> None:
        self._path = path
        self._config = config
        self._keys = keys
        self._loop = asyncio.get_running_loop()
        self._ending: asyncio.Future[Ending] = self._loop.create_future()
        self._links_changed = asyncio.Event()
        self._reloading = asyncio.Lock()
        self._tasks: set[asyncio.Task[None]] = set()
        self._driver: Driver | None = None
        self._links = Links(self._on_links_changed, config.families_in_use)
        self._metrics = MetricsServer()
        self._control = ControlServer(Path(config.control_socket))
        self._kernel: Kernel

    async def run(self) -> None:
        """An error that nobody expected ends the daemon as a crash would: still forwarding."""
        process.require_capabilities("CAP_NET_ADMIN", "CAP_NET_RAW")
        process.raise_file_limit()
        self._loop.set_exception_handler(self._on_unexpected_error)
        for number in (signal.SIGTERM, signal.SIGINT):
            self._loop.add_signal_handler(number, self.end, Ending.WITHDRAW)
        self._loop.add_signal_handler(signal.SIGUSR1, self.end, Ending.DETACH)
        self._loop.add_signal_handler(signal.SIGHUP, lambda: self._spawn(self._reload_on_signal()))
        async with AsyncExitStack() as stack:
            stack.enter_context(process.lock_namespace())
            await self._links.read_all()
            self._refuse_foreign_router_id()
            self._kernel = Kernel(self._config, self._links, self._on_events)
            await self._metrics.listen(self._config.metrics.listen)
            await stack.enter_async_context(self._control)
            stack.callback(self._metrics.close)
            stack.push_async_callback(self._cancel_tasks)
            self._spawn(self._links.follow())
            self._spawn(self._feed_watchdog())
            if router_id := await self._await_router_id():
                await self._start(router_id)
            ending = await self._ending
            async with self._reloading:
                await self._stop(ending)

    def end(self, ending: Ending) -> None:
        if not self._ending.done():
            self._ending.set_result(ending)

    async def reload(self) -> None:
        """The kernel goes first, since it may refuse. Then the old configuration is put back."""
        async with self._reloading:
            self._metrics.reload_failed = True  # until it has succeeded
            config, keys = read_configuration(self._path)
            if fixed := needs_restart(self._config, config):
                raise ConfigError(f"{self._path}: a change of {' or '.join(fixed)} needs a restart")
            if self._ending.done():
                raise KernelError("the daemon is stopping")
            try:
                await self._apply(config, keys)
            except KernelError:
                await self._apply(self._config, self._keys)
                raise
            self._config, self._keys = config, keys
            self._links_changed.set()
            self._metrics.reload_failed = False
            log.info("configuration: reloaded")

    async def _apply(self, config: Config, keys: Keyring) -> None:
        await self._metrics.listen(config.metrics.listen)
        if driver := self._driver:
            router = driver.router
            await self._kernel.install(config, router.context.router_id, keep=router.config)
            router.reconfigure(config, keys, self._loop.time())
            driver.perform(router.take_actions())  # its goodbyes, while their sockets are open
            self._kernel.follow_devices(router.context.router_id)
            driver.feed([self._kernel.interfaces_event()])
            await self._kernel.tend()

    def _refuse_foreign_router_id(self) -> None:
        """While a listed interface is still to come, so may the address be."""
        config, interfaces = self._config, self._links.working()
        present = [config.interface(each.name) for each in interfaces if each.attachments]
        is_complete = all(table in present for table in config.interfaces)
        if config.router_id and is_complete and not choose_router_id(config, interfaces):
            raise ConfigError(
                f"{self._path}: router_id: {config.router_id} is not an address of this router; "
                f"add it with `ip address add {Prefix.of(config.router_id)} dev lo`"
            )

    async def _await_router_id(self) -> Address | None:
        self._ending.add_done_callback(lambda _: self._links_changed.set())
        while not self._ending.done():
            if router_id := choose_router_id(self._config, self._links.working()):
                return router_id
            awaited = self._config.router_id or "an address on lo or on a listed interface"
            if self._control.unavailable_reason != (
                unavailable_reason := f"waiting for {awaited}, as the router id"
            ):
                self._control.unavailable_reason = unavailable_reason
                log.warning("start: %s", unavailable_reason)
                supervisor.report(unavailable_reason, is_ready=True)
            self._links_changed.clear()
            await self._links_changed.wait()
        return None

    async def _start(self, router_id: Address) -> None:
        kernel = self._kernel
        async with self._reloading:
            try:
                await kernel.install(self._config, router_id)
            except Exception:
                if not kernel.journal.is_inherited:
                    await kernel.remove()
                raise
            now, host_name = self._loop.time(), os.uname().nodename
            host_name = host_name if host_name.isprintable() else ""
            router = Router(self._config, router_id, self._keys, SystemRandom(), now, host_name)
            logs.keep_as_events(router.context.events)
            if log.isEnabledFor(logging.DEBUG):
                router.context.start_debugging()
            self._driver = driver = Driver(router, kernel)
        adopted, kernel.dataplane.adopted = kernel.dataplane.adopted, {}
        log.info("start: mcmrpd %s as %s, on %s", __version__, router_id, kernel.dataplane.name)
        if self._config.key_file is None:
            log.warning("start: no key_file, so control messages are not authenticated")
        driver.feed([kernel.interfaces_event()])
        if adopted:
            log.info("start: adopted %d entries from the kernel", len(adopted))
            driver.feed([EntriesAdopted(adopted)])
        kernel.listen()
        self._control.commands = Commands(
            driver, kernel, self._path.absolute(), self.reload, lambda: self.end(Ending.DETACH)
        )
        self._metrics.report_on(driver, kernel)
        self._spawn(self._tend_kernel(router))
        process.calm_garbage_collector()
        supervisor.report(f"routing as {router_id}, on {kernel.dataplane.name}", is_ready=True)

    async def _stop(self, ending: Ending) -> None:
        await self._cancel_tasks()
        driver, self._driver, self._control.commands = self._driver, None, None
        self._control.unavailable_reason = "stopping"
        if driver is not None:
            driver.stop()
            if ending is Ending.WITHDRAW:
                driver.perform(driver.router.withdraw(self._loop.time()))
        self._kernel.stop_listening()
        if ending is Ending.WITHDRAW:
            await self._kernel.remove()
        log.info("stop: %s", "withdrawn" if ending is Ending.WITHDRAW else "the kernel forwards on")

    def _on_events(self, events: Iterable[Event]) -> None:
        if self._driver is not None:
            self._driver.feed(events)

    def _on_links_changed(self) -> None:
        """After a failure the router comes first, and the devices' settings can wait."""
        self._links_changed.set()
        if self._driver is not None and self._kernel.note_failures():
            self._driver.feed([self._kernel.interfaces_event()])
            self._loop.call_later(AFTER_REPAIR, self._follow_devices)
        else:
            self._follow_devices()

    def _follow_devices(self) -> None:
        if self._driver is not None:
            try:
                self._kernel.follow_devices(self._driver.router.context.router_id)
            except KernelError as error:  # most likely the device has gone again
                log.warning("interface: %s", error)
            self._driver.feed([self._kernel.interfaces_event()])

    async def _tend_kernel(self, router: Router) -> None:
        while True:
            await self._kernel.tend()
            now = router.context.now = self._loop.time()
            await asyncio.sleep(router.context.next_beat(_TENDING_INTERVAL) - now)

    async def _feed_watchdog(self) -> None:
        """From the event loop, so that systemd restarts a daemon whose loop hangs."""
        while interval := supervisor.watchdog_interval():
            supervisor.feed_watchdog()
            await asyncio.sleep(interval)

    async def _reload_on_signal(self) -> None:
        try:
            await self.reload()
        except (ConfigError, KernelError) as error:
            log.error("configuration: not reloaded: %s", error)

    def _spawn(self, work: Any) -> None:
        def finished(task: asyncio.Task[None]) -> None:
            self._tasks.discard(task)
            if not task.cancelled():
                task.result()

        task = self._loop.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(finished)

    async def _cancel_tasks(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _on_unexpected_error(
        self, loop: asyncio.AbstractEventLoop, context: dict[str, Any]
    ) -> None:
        error = context.get("exception")
        if error is None or self._ending.done():
            loop.default_exception_handler(context)
        else:
            self._ending.set_exception(error)
