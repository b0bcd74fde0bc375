"""Serving clients so that none can stall the daemon, or take it down."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

Handler = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None]]

log = logging.getLogger(__name__)


class Clients:
    def __init__(self, topic: str, seconds: float, answer: Handler) -> None:
        self._topic = topic
        self._seconds = seconds  # that one may take
        self._answer = answer
        self.count = 0

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.count += 1
        try:
            async with asyncio.timeout(self._seconds):
                await self._answer(reader, writer)
                await writer.drain()
        except (ConnectionError, TimeoutError, EOFError, asyncio.LimitOverrunError):
            writer.transport.abort()
        except asyncio.CancelledError:  # the daemon is ending
            writer.transport.abort()
        except Exception:
            log.exception("%s: a request failed", self._topic)  # no reason to stop routing
        finally:
            self.count -= 1
            writer.close()
