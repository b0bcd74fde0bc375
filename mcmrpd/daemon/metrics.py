"""Prometheus metrics, computed when they are scraped."""

import asyncio
import logging
import socket
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from mcmrpd import __version__
from mcmrpd.daemon.driver import Driver
from mcmrpd.daemon.kernel import Kernel
from mcmrpd.daemon.pacing import paced
from mcmrpd.linux.errors import attempting
from mcmrpd.protocols.coslsp.neighbor import State
from mcmrpd.router.census import KINDS, Census
from mcmrpd.router.views import Views
from mcmrpd.wire.errors import Reason

_IP_FREEBIND = 15  # lo may still be down, or the address not there yet
_MAX_CLIENTS = 8
_CLIENT_TIME = 30.0

log = logging.getLogger(__name__)


class _Page:
    """Label values are keys: one string, or a tuple of them."""

    def __init__(self) -> None:
        self.families: list[Metric] = []

    def add(self, name: str, text: str, labels: str, values: Mapping[Any, float]) -> None:
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        family = kind(f"mcmrpd_{name}", text, labels=labels.split())
        for key, value in values.items():
            family.add_metric(key if isinstance(key, tuple) else [key], value)
        self.families.append(family)

    def collect(self) -> Iterable[Metric]:
        return self.families


def _add_neighbors(page: _Page, driver: Driver, views: Views) -> None:
    context = driver.router.context
    counts = Counter({(i.name, str(s)): 0 for i in context.interfaces.values() for s in State})
    counts.update((row["interface"], row["state"]) for row in views.neighbors())
    page.add("neighbors", "Neighbouring routers.", "interface state", counts)
    lost = {(): context.counts["neighbor", "down"]}
    page.add("neighbor_losses_total", "Adjacencies that ended.", "", lost)
    routers = {(): len(driver.router.coslsp.topology.routers)}
    page.add("routers", "Reachable routers in the domain, with this one.", "", routers)
    groups = {context.interface_name(i): len(k.groups) for i, k in driver.router.igmp.links.items()}
    page.add("igmp_groups", "Groups with members.", "interface", groups)


def _add_trees(page: _Page, census: Census, names: list[str]) -> None:
    entries = {
        (names[k], kind): census.entries[k, kind] for k in range(len(names)) for kind in KINDS
    }
    page.add("tree_entries", "Forwarding entries.", "class kind", entries)
    for name, text, counts in (
        ("degraded_entries", "Entries whose branch breaks the class's bounds.", census.degraded),
        ("joining_entries", "Entries that wait for a Join-Ack.", census.joining),
        ("refused_entries", "Requests for this class that stand refused.", census.refused),
        ("sources", "Sources that send on our own links.", census.sources),
    ):
        page.add(name, text, "class", {label: counts[k] for k, label in enumerate(names)})


def _add_traffic(page: _Page, kernel: Kernel, names: list[str]) -> None:
    totals = {name: kernel.dataplane.totals(klass) for klass, name in enumerate(names)}
    for name, text, field in (
        ("received_packets_total", "Multicast packets that an entry accepted.", "in_packets"),
        ("received_bytes_total", "IP bytes that an entry accepted.", "in_bytes"),
        ("forwarded_packets_total", "Copies of multicast packets sent on.", "out_packets"),
        ("forwarded_bytes_total", "IP bytes sent on.", "out_bytes"),
        (
            "suppressed_notices_total",
            "Notices of sources held back by their rate.",
            "notices_suppressed",
        ),
    ):
        page.add(name, text, "class", {label: getattr(t, field) for label, t in totals.items()})
    drops = {(name, why): n for name, t in totals.items() for why, n in t.dropped.items()}
    page.add("dropped_packets_total", "Multicast packets not forwarded.", "class reason", drops)


def _add_counts(page: _Page, driver: Driver, kernel: Kernel, names: list[str]) -> None:
    for name, text, label, what, always in (
        ("control_messages_sent_total", "Control messages sent.", "type", "sent", ()),
        ("control_messages_received_total", "Control messages received.", "type", "received", ()),
        ("rejected_messages_total", "Input that was turned down.", "reason", "rejected", Reason),
        ("notices_total", "Notices from the data plane.", "kind", "notices", ()),
        ("limit_hits_total", "Things turned away at a limit.", "limit", "limit", ()),
        ("path_moves_total", "Entries that moved to another upstream.", "class", "moves", names),
        (
            "relayed_packets_total",
            "First packets that the daemon sent on.",
            "class",
            "relayed",
            names,
        ),
    ):
        values = dict.fromkeys(map(str, always), 0)
        values.update(
            {str(k): n for (w, k), n in driver.router.context.counts.items() if w == what}
        )
        page.add(name, text, label, values)
    errors = kernel.sockets.send_errors
    page.add("send_errors_total", "Packets that the kernel would not send.", "error", errors)
    rereads = {(): kernel.links.resynchronizations}
    page.add("netlink_overruns_total", "Times that interface events were lost.", "", rereads)


async def render(driver: Driver, kernel: Kernel) -> bytes:
    router, page = driver.router, _Page()
    names, views, census = router.context.classes.names, Views(router, kernel), Census(router)
    async for _ in paced(census.take()):
        pass
    identity = {(__version__, str(router.context.router_id), kernel.dataplane.name): 1}
    page.add("info", "This daemon.", "version router_id dataplane", identity)
    delay, driver.longest_delay = {(): driver.longest_delay}, 0.0
    page.add("event_loop_delay_seconds", "The latest timer since the last scrape.", "", delay)
    _add_neighbors(page, driver, views)
    _add_trees(page, census, names)
    _add_traffic(page, kernel, names)
    _add_counts(page, driver, kernel, names)
    if cap := router.config.metrics.entries:
        rows = [row async for row in paced(islice(views.mroute(), cap))]
        for unit in ("packets", "bytes"):
            values = {(row["class"], row["source"], row["group"]): row[unit] for row in rows}
            page.add(f"entry_{unit}_total", f"An entry's {unit}.", "class source group", values)
        omitted = {(): max(0, census.entries.total() - len(rows))}
        page.add("entry_series_omitted", "Entries past the cap, which have no series.", "", omitted)
    return await asyncio.to_thread(generate_latest, page)


class MetricsServer:
    """HTTP of the simplest kind, on the event loop, where the router's state is safe to read."""

    def __init__(self) -> None:
        self._address: tuple[str, int] | None = None
        self._server: asyncio.Server | None = None
        self._subject: tuple[Driver, Kernel] | None = None
        self._clients = 0

    def report_on(self, driver: Driver, kernel: Kernel) -> None:
        self._subject = driver, kernel

    async def listen(self, address: tuple[str, int] | None) -> None:
        if address == self._address:
            return
        server = None
        if address is not None:
            with attempting(f"serve metrics on {address[0]}:{address[1]} (metrics.listen)"):
                listener = socket.socket()
                listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                listener.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, 1)
                listener.bind(address)
                server = await asyncio.start_server(self._serve, sock=listener)
        self.close()
        self._address, self._server = address, server

    def close(self) -> None:
        if self._server is not None:
            self._server.close()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._clients += 1
        try:
            async with asyncio.timeout(_CLIENT_TIME):
                status, body = await self._answer(await reader.readuntil(b"\r\n\r\n"))
                head = (
                    f"HTTP/1.1 {status}\r\nContent-Length: {len(body)}\r\nConnection: close\r\n"
                    "Content-Type: text/plain; version=0.0.4; charset=utf-8\r\n\r\n"
                )
                writer.write(head.encode() + body)
                await writer.drain()
        except (OSError, EOFError, asyncio.LimitOverrunError, asyncio.CancelledError):
            writer.transport.abort()
        except Exception:
            log.exception("metrics: a scrape failed")  # no reason to stop routing
        finally:
            self._clients -= 1
            writer.close()

    async def _answer(self, request: bytes) -> tuple[str, bytes]:
        if not request.startswith((b"GET /metrics ", b"GET /metrics?")):
            return "404 Not Found", b"the metrics are at /metrics\n"
        if self._subject is None or self._clients > _MAX_CLIENTS:
            return "503 Service Unavailable", b"not now\n"
        return "200 OK", await render(*self._subject)
