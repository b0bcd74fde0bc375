"""Carrying out what comes in on the control socket."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import Any

from mcmrpd.config.files import ConfigError
from mcmrpd.daemon import checkup
from mcmrpd.daemon.driver import Driver
from mcmrpd.daemon.kernel import Kernel
from mcmrpd.daemon.pacing import paced
from mcmrpd.linux.errors import KernelError
from mcmrpd.management import requests
from mcmrpd.management.diagnosis import doctor
from mcmrpd.management.rows import Pause, RequestError, Row

log = logging.getLogger(__name__)


class Commands:
    def __init__(
        self,
        driver: Driver,
        kernel: Kernel,
        config_file: Path,
        reload: Callable[[], Awaitable[None]],
        detach: Callable[[], None],
    ) -> None:
        self._driver = driver
        self._kernel = kernel
        self._config_file = config_file
        self._reload = reload
        self._detach = detach
        for saved in kernel.journal.joins:
            try:
                requests.change_membership(driver.router, requests.parse(saved))
            except RequestError as error:
                log.warning("start: dropping the join %s: %s", saved, error)

    async def execute(self, data: Any) -> AsyncIterator[Row]:
        router, kernel, request = self._driver.router, self._kernel, requests.parse(data)
        router.context.now = asyncio.get_running_loop().time()
        router.context.events.unix_offset = time.time() - router.context.now
        if request.command in requests.QUESTIONS:
            answer = requests.answer(router, self._driver.counted, request)
        elif request.command == "clear" and request.what == "counters":
            answer = self._driver.counted.clear(router)
        elif request.command == "clear":
            answer = iter(requests.clear(router, request))
            self._driver.wake()
        elif request.command == "doctor":
            findings = await checkup.examine(kernel, self._config_file)
            answer = doctor.report([*findings, *doctor.examine(router, kernel, self._config_file)])
        else:
            await self._act(request)
            return
        async for item in paced(answer):
            if isinstance(item, Pause):
                self._driver.wake()
                await asyncio.sleep(item.seconds)
            else:
                yield item

    async def _act(self, request: requests.Request) -> None:
        router, kernel = self._driver.router, self._kernel
        if request.command == "detach":
            self._detach()
        elif request.command == "reload":
            try:
                await self._reload()
            except (ConfigError, KernelError) as error:
                log.error("configuration: not reloaded: %s", error)
                raise RequestError(f"{error}; the old configuration stays") from None
        else:
            requests.change_membership(router, request)
            self._driver.wake()
            kernel.journal.joins = requests.standing_joins(router, kernel)
            kernel.journal.save()
