"""The longest turns of ebbcache's loop."""

import time
import urllib.request
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

from harness import Failed, Harness, Measure
from results import Unit
from servers import BUILDS, HOST, Server, Setup, Unsupported, free_port
from speed import MILLION

TURN = Unit("µs of CPU in the longest turn")
TIMED = Setup(BUILDS, ebbcache_flags="--cpu-clock")


@contextmanager
def longest_turn(harness: Harness, server: Server, title: str) -> Iterator[None]:
    server.ask("stats reset", b"RESET\r\n")
    yield
    harness.record(title, TURN, server, server.stat("turn_max_us", "latency"))


def upkeep(harness: Harness) -> None:
    keys = harness.scaled(10_000_000, 500_000)
    small = f"-k {keys} -v 32"

    def sample(server: Server) -> None:
        def phase(name: str) -> str:
            return f"{name}, {keys:,} keys"

        start = time.monotonic()
        with longest_turn(harness, server, phase("growing")):
            harness.fill(server, small)
        seconds_to_fill = time.monotonic() - start
        with longest_turn(harness, server, phase("plain gets, as a control")):
            harness.load(server, f"{small} -n {keys // 2} -g 100 -d 32 --no-prefill")
        with longest_turn(harness, server, phase("`lru_crawler metadump`")):
            server.ask("lru_crawler metadump all")
        with longest_turn(harness, server, phase("`flush_all`")):
            server.ask("flush_all", b"OK\r\n")
            time.sleep(0.5)
        harness.fill(server, f"{small} --ttl {int(time.time() + 2 + 1.5 * seconds_to_fill)}")
        if server.stat("curr_items") != keys:
            raise Failed("keys left before they could all expire at once; is the machine busy?")
        with longest_turn(harness, server, phase("all expiring at once")):
            while server.stat("curr_items") > 0:
                time.sleep(0.1)

    harness.on_new_servers(replace(TIMED, megabytes=2048), sample)


def size_shift(harness: Harness) -> None:
    def sample(server: Server) -> None:
        with longest_turn(harness, server, "32-byte values give way to 2 KB, then 500 KB"):
            harness.fill(server, "-k 50000 -v 2000 -d 1 -c 16 --first-key 2000000")
            harness.fill(server, "-k 200 -v 500000 -d 1 -c 16 --first-key 3000000")

    harness.on_new_servers(replace(TIMED, megabytes=100, fill="-k 1500000 -v 32"), sample, 7)


def watch(server: Server, seconds: float) -> None:
    """It reads for half of the time, and stalls for the rest."""
    with server.connect() as peer:
        peer.sendall(b"watch fetchers mutations evictions\r\n")
        if not (reply := peer.recv(1 << 20)).startswith(b"OK"):
            raise Unsupported(f"watch: {reply[:80]!r}")
        peer.settimeout(seconds / 2)
        end = time.monotonic() + seconds / 2
        with suppress(TimeoutError):
            while time.monotonic() < end and peer.recv(1 << 20):
                pass
        time.sleep(seconds / 2)


def scrape(port: int) -> None:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://{HOST}:{port}/metrics", timeout=30) as reply:
        reply.read()


def store_prefixes(server: Server) -> None:
    sets = "".join(f"set p{n}:k 0 0 1 noreply\r\nx\r\n" for n in range(100_000))
    server.ask(f"{sets}get none")


def inspections(harness: Harness) -> None:
    """Each is repeated under a load of depth 32, in a cache with 100,000 prefixes."""
    port, seconds = free_port(), harness.seconds

    def during_load(server: Server, title: str, inspect: Callable[[], object]) -> None:
        # Few connections, or a turn's own requests would hide what the inspection adds.
        flags = f"{MILLION} --no-prefill -c 4 -d 32 -t {seconds} --distribution zipf:1"
        with ThreadPoolExecutor() as pool, longest_turn(harness, server, title):
            load = pool.submit(harness.load, server, flags)
            while not load.done():
                inspect()
                time.sleep(0.01)
            load.result()

    def sample(server: Server) -> None:
        store_prefixes(server)
        kinds: dict[str, Callable[[], object]] = {
            "no inspection, as a control": lambda: None,
            "`stats prefixes`": partial(server.ask, "stats prefixes"),
            "`stats hotkeys`": partial(server.ask, "stats hotkeys"),
            "`watch`": partial(watch, server, seconds),
            "a scrape of `/metrics`": partial(scrape, port),
        }
        for _ in range(min(harness.rounds, 7)):
            for title, inspect in kinds.items():
                during_load(server, title, inspect)

    flags = f"--cpu-clock --metrics {HOST}:{port}"
    harness.on_new_servers(Setup(BUILDS, ebbcache_flags=flags, fill=MILLION), sample)


TURNS: dict[str, Measure] = {"upkeep": upkeep, "size-shift": size_shift, "inspections": inspections}
