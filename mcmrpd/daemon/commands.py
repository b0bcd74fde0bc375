"""Carrying out what comes in on the control socket."""

import logging
from collections.abc import Awaitable, Callable, Iterator
from typing import Any

from mcmrpd.config.files import ConfigError
from mcmrpd.daemon.driver import Driver
from mcmrpd.daemon.kernel import Kernel
from mcmrpd.linux.errors import KernelError
from mcmrpd.router import requests
from mcmrpd.router.requests import RequestError
from mcmrpd.router.views import Row

log = logging.getLogger(__name__)


class Commands:
    def __init__(
        self,
        driver: Driver,
        kernel: Kernel,
        reload: Callable[[], Awaitable[None]],
        detach: Callable[[], None],
    ) -> None:
        self._driver = driver
        self._kernel = kernel
        self._reload = reload
        self._detach = detach
        for saved in kernel.journal.joins:
            try:
                requests.change_membership(driver.router, requests.parse(saved))
            except RequestError as error:
                log.warning("start: dropping the join %s: %s", saved, error)

    async def execute(self, data: Any) -> Iterator[Row]:
        request, router, kernel = requests.parse(data), self._driver.router, self._kernel
        if request.command == "show":
            return requests.show(router, kernel, request)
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
        return iter(())
