"""Prometheus metrics, computed when they are scraped."""

import asyncio
from itertools import islice

from mcmrpd import __version__
from mcmrpd.daemon.driver import Driver
from mcmrpd.daemon.kernel import Kernel
from mcmrpd.daemon.pacing import paced
from mcmrpd.management.metrics import Census, Page, add_router
from mcmrpd.management.rows import EVERYTHING
from mcmrpd.management.views.mcmrp import mroute


def _add_kernel(page: Page, kernel: Kernel, names: list[str]) -> None:
    totals = {name: kernel.dataplane.totals(klass) for klass, name in enumerate(names)}
    for name, text, field in (
        ("received_packets_total", "Multicast packets that an entry accepted.", "in_packets"),
        ("received_bytes_total", "IP bytes that an entry accepted.", "in_bytes"),
        ("forwarded_packets_total", "Copies of multicast packets sent on.", "out_packets"),
        ("forwarded_bytes_total", "IP bytes sent on.", "out_bytes"),
        (
            "suppressed_notices_total",
            "Upcalls about sources held back by their rate.",
            "upcalls_suppressed",
        ),
    ):
        page.add(name, text, "class", {label: getattr(t, field) for label, t in totals.items()})
    drops = {(name, why): n for name, t in totals.items() for why, n in t.dropped.items()}
    page.add("dropped_packets_total", "Multicast packets not forwarded.", "class reason", drops)
    errors = kernel.sockets.send_errors
    page.add("send_errors_total", "Packets that the kernel would not send.", "error", errors)
    text = "Times that we put back what something else had removed or changed."
    page.add("kernel_restorations_total", text, "kind", kernel.restorations)
    rereads = {(): kernel.links.resynchronizations}
    page.add("netlink_overruns_total", "Times that interface events were lost.", "", rereads)


async def render(driver: Driver, kernel: Kernel, reload_failed: bool) -> bytes:
    router, page = driver.router, Page()
    names, census = router.context.classes.names, Census(router, kernel)
    async for _ in paced(census.take()):
        pass
    identity = {(__version__, str(router.context.router_id), kernel.dataplane.name): 1}
    page.add("info", "This daemon.", "version router_id dataplane", identity)
    page.add("reload_failed", "Whether the last reload was refused.", "", {(): reload_failed})
    page.add_histogram("event_loop_delay_seconds", "How late timers ran.", "", {(): driver.delays})
    add_router(page, router, kernel, census)
    _add_kernel(page, kernel, names)
    if cap := router.config.metrics.entries:
        rows = [row async for row in paced(islice(mroute(router, kernel, EVERYTHING), cap))]
        for unit in ("packets", "bytes"):
            values = {(row["class"], row["source"], row["group"]): row[unit] for row in rows}
            page.add(f"entry_{unit}_total", f"An entry's {unit}.", "class source group", values)
        omitted = {(): max(0, census.entries.total() - len(rows))}
        page.add("entry_series_omitted", "Entries past the cap, which have no series.", "", omitted)
    # Only a scraped daemon loads it. Imported in the thread, it could leave a lock to a child.
    from prometheus_client import generate_latest

    return await asyncio.to_thread(generate_latest, page)
