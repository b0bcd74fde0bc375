"""Running `mcmrpctl web`, and a control socket for it that answers with prepared rows."""

import json
import math
import socketserver
import subprocess
import threading
from collections import Counter, defaultdict
from contextlib import contextmanager, suppress
from http.client import HTTPConnection
from itertools import combinations, pairwise
from random import Random
from urllib.parse import urlsplit

from mcmrpd.ctl.client import ControlError
from tests.support.labs import BIN


@contextmanager
def serving(socket, *options):
    """Gives the page's address."""
    command = [BIN / "mcmrpctl", "--socket", socket, "web", "--listen", "127.0.0.1:0", *options]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as web:
        try:
            yield web.stdout.readline().split()[-1]
        finally:
            web.terminate()
            said = web.stderr.read()
    assert "Traceback" not in said, said


def fetch(url, path, method="GET", **headers):
    """Gives the response and its body."""
    connection = HTTPConnection(urlsplit(url).netloc, timeout=60)
    try:
        connection.request(
            method, path, headers={k.replace("_", "-"): v for k, v in headers.items()}
        )
        response = connection.getresponse()
        return response, response.read().decode()
    finally:
        connection.close()


@contextmanager
def control_socket(path, answer):
    """`answer` gives a request's rows. Gives how often each view or command was asked for."""
    asked = Counter()

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            request = json.loads(self.rfile.readline())
            asked[request.get("view", request["command"])] += 1
            try:
                lines = [*({"row": row} for row in answer(request)), {"ok": True}]
            except ControlError as error:
                lines = [{"error": str(error)}]
            with suppress(ConnectionError):
                self.wfile.write("".join(f"{json.dumps(each)}\n" for each in lines).encode())

    with socketserver.ThreadingUnixStreamServer(str(path), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield asked
        finally:
            server.shutdown()
            path.unlink()


class LargeDomain:
    """The rows of many routers and heavy streams, in the form of the daemon's."""

    CLASSES = ("gold", "silver", "best-effort")

    def __init__(self, routers, streams):
        random = Random(1)
        self.ids = [f"10.255.0.{number}" for number in range(1, routers + 1)]
        self.neighbors = self._connect(
            {i: (1.4 * random.random(), random.random()) for i in self.ids}
        )
        parents = {root: self._parents(root) for root in self.ids}
        self.streams, self.load = [], defaultdict(Counter)
        for number in range(streams):
            root, *members = random.sample(self.ids, 4)
            hops = dict.fromkeys(h for m in members for h in pairwise(_path(parents[root], m)))
            row = {
                "class": self.CLASSES[number % 3],
                "source": f"10.1.{self.ids.index(root)}.101",
                "group": f"232.1.{number // 250}.{number % 250 + 1}",
                "root": root,
                "rate_bps": 1_000_000 + 100 * number,
                "tree": "class",
                "fullest_ppm": 0,
                "members": members,
                "waiting": [],
                "links": [{"from": a, "link": 1, "to": b} for a, b in hops],
                "protection": [],
            }
            self.streams.append(row)
            for hop in hops:
                self.load[hop][row["class"]] += row["rate_bps"]

    def _connect(self, places):
        """The shortest spanning tree, and each router's three nearest."""
        neighbors, part = {each: {} for each in places}, {each: {each} for each in places}
        for a, b in sorted(combinations(places, 2), key=lambda p: math.dist(*map(places.get, p))):
            if part[a] is not part[b] or min(len(neighbors[a]), len(neighbors[b])) < 3:
                neighbors[a][b] = neighbors[b][a] = None
                part |= dict.fromkeys(joined := part[a] | part[b], joined)
        return neighbors

    def _parents(self, root):
        parents, queue = {root: None}, [root]
        for router in queue:
            fresh = [each for each in self.neighbors[router] if each not in parents]
            parents |= dict.fromkeys(fresh, router)
            queue += fresh
        return parents

    def answer(self, request):
        chosen = [row for row in self.streams if request.get("group") in (None, row["group"])]
        match request.get("view", request["command"]):
            case "routers":
                names = enumerate(self.ids, 1)
                return [{"router_id": i, "name": f"pop-{n}", "reachable": True} for n, i in names]
            case "classes":
                return [{"name": name} for name in self.CLASSES]
            case "links":
                return [self._link(*hop, name) for hop in self._hops() for name in self.CLASSES]
            case "load":
                return [self._load(*hop) for hop in self._hops()]
            case "streams":
                return chosen
            case "tree":
                return [stop for row in chosen for stop in self._stops(row)]
        return []

    def _hops(self):
        return [(a, b) for a in self.ids for b in self.neighbors[a]]

    def _link(self, sender, receiver, klass):
        row = {"from": sender, "to": [receiver], "class": klass, "cost": 10, "breaches": []}
        interface = "eth0" if sender == self.ids[0] else None
        return row | {"interface": interface, "delay_us": 900, "jitter_us": 0, "loss_ppm": 0}

    def _load(self, sender, receiver):
        load = self.load[sender, receiver]
        row = {"from": sender, "to": [receiver], "interface": None, "capacity_bps": 4 * 10**9}
        classes = [{"class": name, "load_bps": load[name]} for name in self.CLASSES]
        return row | {"load_bps": load.total(), "other_bps": 0, "classes": classes}

    def _stops(self, stream):
        hops = [(None, stream["root"]), *((e["from"], e["to"]) for e in stream["links"])]
        for upstream, router in hops:
            row = {key: stream[key] for key in ("class", "source", "group")}
            row |= {"router": router, "upstream": upstream, "packets": 1, "oifs": ["eth1"]}
            row |= {"state": "branch" if upstream else "root", "borders": [], "breaches": []}
            yield row | {"members": ["eth1"] * (router in stream["members"])}


def _path(parents, router):
    return [*_path(parents, parents[router]), router] if router else []
