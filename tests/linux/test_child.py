"""Work that is left to a child process, so that its libraries do not stay in the daemon."""

import asyncio
import os
import signal
import subprocess
import sys

import pytest

from mcmrpd.linux.child import call_in_child


def test_the_daemon_loads_neither_pyroute2_nor_the_metrics_library():
    script = "import sys, mcmrpd.daemon.main; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "mcmrpd.linux.queues" in loaded
    assert not {"pyroute2", "prometheus_client"} & set(loaded)


def test_a_large_result_comes_back_whole():
    assert asyncio.run(call_in_child(lambda: bytes(range(256)) * 8192)) == bytes(range(256)) * 8192


def test_the_child_holds_none_of_our_files(tmp_path):
    with (tmp_path / "lock").open("w") as file:
        path = f"/proc/self/fd/{file.fileno()}"
        assert not asyncio.run(call_in_child(lambda: os.path.exists(path)))


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda: os.stat("/no such file"), "No such file"),
        (lambda: __import__("no_such_library"), "No module named"),
        (lambda: os.kill(os.getpid(), signal.SIGKILL), "ended without an answer"),
    ],
)
def test_a_failure_names_its_cause(function, cause):
    with pytest.raises(OSError, match=cause):
        asyncio.run(call_in_child(function))


def test_a_child_that_is_no_longer_awaited_ends(tmp_path):
    note = tmp_path / "pid"

    def hang():
        (tmp_path / "new").write_text(str(os.getpid()))
        (tmp_path / "new").rename(note)
        signal.pause()

    async def cancel():
        task = asyncio.create_task(call_in_child(hang))
        while not note.exists():
            await asyncio.sleep(0.01)
        task.cancel()
        await asyncio.wait([task])

    asyncio.run(cancel())
    assert not os.path.exists(f"/proc/{note.read_text()}")


def test_it_works_for_a_daemon_that_was_started_with_sigchld_ignored():
    before = signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    try:
        assert asyncio.run(call_in_child(lambda: 7)) == 7
    finally:
        signal.signal(signal.SIGCHLD, before)
