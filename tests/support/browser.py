"""Headless Chromium, driven by its DevTools protocol over a pair of pipes."""

import base64
import json
import os
import select
import shutil
import subprocess
import time
from itertools import count
from pathlib import Path

_PATIENCE = 90
_FLAGS = [
    "--headless",
    "--remote-debugging-pipe",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-dev-shm-usage",
    "--no-first-run",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
_KEY_CODES = {"Enter": 13, "Escape": 27, "ArrowLeft": 37, "ArrowUp": 38, "ArrowDown": 40}


class Browser:
    """One tab. Its screenshots go to $MCMRPD_SCREENSHOTS, if that names a folder."""

    def __init__(self, profile):
        program = shutil.which("chromium")
        assert program, "these tests need Debian's chromium"
        flags = [*_FLAGS, f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]
        self._process = subprocess.Popen(
            ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null', "sh", program, *flags],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            bufsize=0,
        )
        self._numbers, self._buffer, self._session = count(1), b"", {}
        self.requests = []  # every URL that the page has asked for
        self.faults = []  # exceptions, dialogs and breaches of the Content-Security-Policy
        tab = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", flatten=True, **tab)
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.call(f"{domain}.enable")
        self.resize(1500, 900)

    def close(self):
        self._process.stdin.close()  # it exits when its pipe is closed
        try:
            self._process.wait(_PATIENCE)
        finally:
            self._process.kill()
            self._process.stdout.close()

    def call(self, method, **params):
        request = {"id": next(self._numbers), "method": method, "params": params, **self._session}
        self._process.stdin.write(json.dumps(request).encode() + b"\0")
        while (message := self._read()).get("id") != request["id"]:
            self._note(message.get("method"), message.get("params"))
        assert "error" not in message, message
        return message["result"]

    def _read(self):
        while b"\0" not in self._buffer:
            assert select.select([self._process.stdout], [], [], _PATIENCE)[0], "Chromium hangs"
            more = self._process.stdout.read(1 << 20)
            assert more, "Chromium has exited"
            self._buffer += more
        message, _, self._buffer = self._buffer.partition(b"\0")
        return json.loads(message)

    def _note(self, method, params):
        if method == "Network.requestWillBeSent":
            self.requests.append(params["request"]["url"])
        elif method in ("Runtime.exceptionThrown", "Page.javascriptDialogOpening"):
            self.faults.append(params)
        elif method == "Log.entryAdded" and params["entry"]["source"] == "security":
            self.faults.append(params["entry"]["text"])

    def resize(self, width, height):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)

    def open(self, url):
        for each in ("about:blank", url):
            self.call("Page.navigate", url=each)

    def evaluate(self, expression):
        answer = self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def each(self, selector, expression):
        """The expression's value for each element `e` that matches."""
        found = f"[...document.querySelectorAll({json.dumps(selector)})]"
        return self.evaluate(f"{found}.map((e) => {expression})")

    def texts(self, selector):
        return self.each(selector, "e.textContent")

    def text(self, selector):
        return " ".join(self.texts(selector))

    def wait(self, condition):
        deadline = time.monotonic() + _PATIENCE
        while not (result := condition()):
            assert not self.faults
            assert time.monotonic() < deadline, f"waited in vain:\n{self.text('header, aside')}"
            time.sleep(0.1)
        return result

    def wait_for(self, selector, text=""):
        self.wait(lambda: any(text in each for each in self.texts(selector)))

    def middle(self, selector):
        boxes = self.wait(lambda: self.each(selector, "e.getBoundingClientRect().toJSON()"))
        return boxes[0]["x"] + boxes[0]["width"] / 2, boxes[0]["y"] + boxes[0]["height"] / 2

    def mouse(self, kind, x, y, **more):
        self.call("Input.dispatchMouseEvent", type=f"mouse{kind}", x=x, y=y, **more)

    def click(self, selector):
        point = self.middle(selector)
        for kind in ("Pressed", "Released"):
            self.mouse(kind, *point, button="left", clickCount=1)

    def press(self, *keys):
        """Each is a character, or the name of a key."""
        for key in keys:
            text = "\r" if key == "Enter" else key if len(key) == 1 else ""
            event = {"key": key, "windowsVirtualKeyCode": _KEY_CODES.get(key, 0)}
            self.call("Input.dispatchKeyEvent", type="keyDown", text=text, **event)
            self.call("Input.dispatchKeyEvent", type="keyUp", **event)

    def choose(self, selector, value):
        change = "e.dispatchEvent(new Event('change', {bubbles: true}))"
        assert self.each(selector, f"(e.value = {json.dumps(value)}, {change}, e.value)") == [value]

    def screenshot(self, name):
        if folder := os.environ.get("MCMRPD_SCREENSHOTS"):
            image = base64.b64decode(self.call("Page.captureScreenshot")["data"])
            (Path(folder) / f"{name}.png").write_bytes(image)
