"""A change of process under load: ebbcache's handover, and memcached's warm restart."""

import json
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from subprocess import PIPE

from harness import Failed, Harness, Measure, Report
from results import COUNT, MILLISECONDS, TIMES, Unit
from servers import BUILDS, Kind, Server, Setup, Unsupported

CONNECTIONS = 1000
RATE = 20_000
PATIENCE_SECONDS = 60
SECONDS = Unit("s")
PERCENT = Unit("%", None)
WORST = "the worst round trip"
OPEN = f"of {CONNECTIONS:,} connections, still open"
WHOLE = "until the new process has all items"
KEPT = "items kept"

Record = Callable[[Server, str, Unit, float], object]


@contextmanager
def loading(harness: Harness, server: Server) -> Iterator[Report]:
    """The block begins with the first request. The report is there afterwards."""
    flags = f"-s {server.setup.host.address}:{server.port} -c {CONNECTIONS} --rate {RATE}"
    flags += f" {server.setup.fill} --no-prefill -t {PATIENCE_SECONDS} --json"
    report: Report = {}
    gets = server.stat("cmd_get")
    with subprocess.Popen([harness.bench, *flags.split()], stdout=PIPE, stderr=PIPE) as load:
        try:
            while load.poll() is None and server.stat("cmd_get") == gets:
                time.sleep(0.005)
            yield report
        finally:
            load.send_signal(signal.SIGINT)
        output, complaint = load.communicate()
    report.update(json.loads(output or "{}"))
    if not report or report["wrong_values"]:
        raise Failed(f"{server.name}: {report.get('first_problem', complaint)}")


@contextmanager
def started_again(server: Server) -> Iterator[Server]:
    new = replace(server)
    try:
        yield new
    finally:
        new.stop()


def resident_mib(server: Server) -> float:
    """Zero for one that has exited and has not been waited for."""
    pages = Path(f"/proc/{server.process.pid}/statm").read_text().split()[1]
    return int(pages) * 4096 / 2**20


def hand_over(harness: Harness, record: Record, old: Server) -> None:
    with loading(harness, old) as control:
        time.sleep(harness.scaled(4, 0.5))
    items, peak_mib = old.stat("curr_items"), 0.0
    with ExitStack() as stack:
        with loading(harness, old) as report:
            start, new = time.monotonic(), stack.enter_context(started_again(old))
            while old.process.poll() is None:
                if new.process.poll() is not None or time.monotonic() > start + PATIENCE_SECONDS:
                    raise Failed(f"{old.name} did not hand over: {new.log.read_text()[-200:]}")
                # The one that shrinks is read first, so that the sum errs upwards.
                peak_mib = max(peak_mib, resident_mib(old) + resident_mib(new))
                time.sleep(0.01)
            seconds, connections = time.monotonic() - start, new.stat("curr_connections") - 1
        kept = new.stat("curr_items") / items
    if old.process.returncode != 0 or report["errors"]:
        raise Failed(f"{old.name}: {report['first_problem'] or new.log.read_text()[-200:]}")
    record(old, WORST, MILLISECONDS, report["latency_us"]["max"] / 1e3)
    record(
        old,
        "the worst with no change, as a control",
        MILLISECONDS,
        control["latency_us"]["max"] / 1e3,
    )
    record(old, "p99 during the move", MILLISECONDS, report["latency_us"]["p99"] / 1e3)
    record(old, "p99 with no change", MILLISECONDS, control["latency_us"]["p99"] / 1e3)
    record(old, WHOLE, SECONDS, seconds)
    record(old, OPEN, COUNT, connections)
    record(old, KEPT, PERCENT, 100 * kept)
    record(old, "peak memory of both processes, over `-m`", TIMES, peak_mib / old.setup.megabytes)


def restart(harness: Harness, record: Record, old: Server) -> None:
    """The outage stands for the worst round trip: that of a client which retries at once."""
    items = old.stat("curr_items")
    with loading(harness, old):
        start = time.monotonic()
        old.process.send_signal(signal.SIGUSR1)
        while old.process.poll() is None:
            if time.monotonic() > start + PATIENCE_SECONDS:
                raise Unsupported("it did not stop after SIGUSR1")
            time.sleep(0.002)
        seconds = time.monotonic() - start
        # memcached drops its items if it starts in the second of its stop. This is not counted.
        time.sleep(1)
        start = time.monotonic()
        with started_again(old) as new:
            new.await_start()
            connections = new.stat("curr_connections") - 1
            seconds += time.monotonic() - start
            kept = new.stat("curr_items") / items
    record(old, WORST, MILLISECONDS, 1e3 * seconds)
    record(old, WHOLE, SECONDS, seconds)
    record(old, OPEN, COUNT, connections)
    record(old, KEPT, PERCENT, 100 * kept)


def change_process(harness: Harness, label: str, keys: int, megabytes: int) -> None:
    def record(server: Server, title: str, unit: Unit, value: float) -> None:
        harness.record(f"{label}: {title}", unit, server, value)

    shrink = harness.scaled(1, 8)
    setup = Setup(BUILDS, megabytes // shrink, 2 * CONNECTIONS, fill=f"-k {keys // shrink}")
    ours = replace(setup, flags=f"--handover {harness.scratch}/handover")
    harness.on_new_servers(ours, partial(hand_over, harness, record), most_rounds=3)
    with tempfile.TemporaryDirectory(dir="/dev/shm") as ram_disk:
        theirs = replace(setup, kinds=frozenset({Kind.MEMCACHED}), flags=f"-e {ram_disk}/items")
        harness.on_new_servers(theirs, partial(restart, harness, record), most_rounds=3)


HANDOVER: dict[str, Measure] = {
    "handover-half-full": partial(
        change_process, label="half full", keys=7_000_000, megabytes=2048
    ),
    "handover-full": partial(change_process, label="full", keys=8_000_000, megabytes=1024),
}
