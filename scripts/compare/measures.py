"""Each measure of the comparison. docs/performance.md explains them."""

import lzma
import resource
import shutil
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import product
from math import ceil

from harness import FLOOR, OURS, REFERENCE, Harness, Server, Unsupported, rotated

CPU = "µs of CPU a request"
MILLION_KEYS = "-k 1000000 --no-prefill"
PERCENTILES = ["p50", "p90", "p99", "p99.9", "p99.99"]
ZIPF = "--cache-aside -c 16 -d 32 -k 4000000 --distribution zipf:0.9"


def fill(harness: Harness, servers: list[Server], flags: str) -> None:
    for server in servers:
        with suppress(Unsupported):
            harness.load(server, f"-g 0 --distribution sequential -c 16 {flags}")


def cpu_cost(harness: Harness, servers: list[Server], loads: dict[str, str]) -> None:
    """The loads take turns too, so that they can be compared with each other."""
    unsupported = {(FLOOR, title) for title, flags in loads.items() if "--protocol" in flags}
    for number in range(harness.rounds):
        for (title, flags), server in product(loads.items(), rotated(servers, number)):
            if (server.name, title) in unsupported:
                continue
            first_key = (number + 1) * 100_000_000
            try:
                report = harness.load(server, f"-t {harness.seconds} {flags.format(new=first_key)}")
            except Unsupported:
                unsupported.add((server.name, title))
                continue
            row = harness.record(title, CPU, server, report["server_cpu_us_per_request"])
            row.generator_bound[server.name] += report["generator_was_the_limit"]


@contextmanager
def filled(harness: Harness, flags: str = "", floor: bool = False) -> Iterator[list[Server]]:
    with harness.servers(1024, flags, floor) as servers:
        fill(harness, servers, "-d 32 -k 1000000 -n 1000000")
        yield servers


def throughput(harness: Harness) -> None:
    with filled(harness, floor=True) as servers:
        loads = {"depth 32": f"{MILLION_KEYS} -d 32"}
        for protocol in ["gets", "meta", "binary"]:
            loads[f"depth 32, {protocol}"] = f"{MILLION_KEYS} -d 32 --protocol {protocol}"
        cpu_cost(harness, servers, loads | {"depth 1": MILLION_KEYS})
        stores = [server for server in servers if server.name != FLOOR]
        cpu_cost(harness, stores, {"100-key multigets": f"{MILLION_KEYS} -g 100 --multiget 100"})


def evicting(harness: Harness) -> None:
    with harness.servers(64) as servers:
        fill(harness, servers, "-d 32 -k 1000000 -n 1000000")
        flags = "-g 0 -d 32 --distribution sequential -k 100000000 --first-key {new}"
        cpu_cost(harness, servers, {"new keys into a full cache, depth 32": flags})


def large(harness: Harness) -> None:
    for name, size in [("16 KB", 16_000), ("100 KB", 100_000), ("1 MB", 1_000_000)]:
        keys = 256_000_000 // size
        with harness.servers(1024) as servers:
            fill(harness, servers, f"-k {keys} -n {keys} -v {size}")
            cpu_cost(harness, servers, {f"values of {name}": f"-k {keys} -v {size} --no-prefill"})


def latencies(harness: Harness, servers: list[Server], title: str, flags: str) -> None:
    for server in harness.turns(servers):
        report = harness.load(server, f"{MILLION_KEYS} -t {harness.seconds} {flags}")
        for percentile in PERCENTILES:
            harness.record(f"{title}, {percentile}", "µs", server, report["latency_us"][percentile])


def latency(harness: Harness) -> None:
    with filled(harness, "--busy-poll 200") as servers:
        latencies(harness, servers, "round trip, ebbcache busy-polling", "-c 1")
    with filled(harness) as servers:
        reference = next(server for server in servers if server.name == REFERENCE)
        peaks = [harness.load(reference, f"{MILLION_KEYS} -t 1") for _ in range(3)]
        rate = statistics.median(peak["requests_per_second"] for peak in peaks) / 2
        harness.record("half of memcached's peak", "requests/s", reference, rate)
        latencies(harness, servers, "fixed rate", f"--rate {rate:.0f}")


def growth(harness: Harness) -> None:
    for number in range(min(harness.rounds, 4)):
        for name in rotated([OURS, REFERENCE], number):
            with harness.server(name, 2048) as server:
                flags = "-g 0 -c 1 -d 32 -v 32 --distribution sequential -k 10000000 -n 10000000"
                round_trips = harness.load(server, flags)["latency_us"]
                for which in ["p99.99", "max"]:
                    title = f"round trip, growing to 10M keys, {which}"
                    harness.record(title, "µs", server, round_trips[which])


def pauses(harness: Harness) -> None:
    for _ in range(min(harness.rounds, 3)):
        for millions in [1, 10]:
            # Just large enough, so that the size shift has to evict.
            with harness.server(OURS, 100 * millions, "--cpu-clock") as server:
                longest_turns(harness, server, millions)


def longest_turns(harness: Harness, server: Server, millions: int) -> None:
    @contextmanager
    def phase(name: str) -> Iterator[None]:
        server.ask("stats reset", b"RESET\r\n")
        yield
        longest = server.stat("turn_max_us", "latency")
        harness.record(f"longest turn, {name}, {millions}M keys", "µs of CPU", server, longest)

    keys = millions * 1_000_000
    small = f"-d 32 -v 32 -k {keys} -n {keys}"
    expiry = int(time.time()) + 3 + 3 * millions
    with phase("growing"):
        fill(harness, [server], f"{small} --ttl {expiry}")
    with phase("key dump"):
        server.ask("lru_crawler metadump all")
    if server.stat("curr_items") != keys:
        sys.exit("compare: keys left before they could all expire at once; is the machine busy?")
    with phase("all expiring"):
        while server.stat("curr_items") > 0:
            time.sleep(0.1)
    fill(harness, [server], small)
    with phase("plain gets, as a control"):
        harness.load(server, f"{small} -g 100 -c 16 --no-prefill")
    with phase("flush_all"):
        server.ask("flush_all", b"OK\r\n")
        time.sleep(0.5)
    fill(harness, [server], small)
    with phase("size shift"):
        for number, size in enumerate([2000, 500_000], start=1):
            count = keys * 100 // size
            fill(harness, [server], f"-v {size} -k {count} -n {count} --first-key {number * keys}")


def density(harness: Harness) -> None:
    for size in [32, 300]:
        with harness.servers(64) as servers:
            fill(harness, servers, f"-d 32 -k 2000000 -n 2000000 -v {size} --ttl 3600")
            for server in servers:
                with suppress(Unsupported):
                    value = server.stat("curr_items") / server.memory_mib()
                    harness.record(f"items, {size}-byte values", "per resident MiB", server, value)


def miss_ratio(
    harness: Harness, server: Server, title: str, flags: str, trace: bytes = b""
) -> None:
    report = harness.load(server, flags, trace)
    misses = 100 * report["misses"] / (report["hits"] + report["misses"])
    harness.record(title, "% misses", server, misses)


def misses(harness: Harness) -> None:
    """Only memcached is compared, as -m means other things to other servers."""
    for name in [OURS, REFERENCE]:
        with harness.server(name, 64) as server:
            harness.load(server, f"{ZIPF} -v 32-1024 -n 2000000")
            miss_ratio(harness, server, "Zipf 0.9", f"{ZIPF} -v 32-1024 -n 3000000 --seed 2")
            switched = f"{ZIPF} -v 128-4096 -n 2000000 --first-key 4000000"
            miss_ratio(harness, server, "Zipf 0.9, new keys 4 times as large", switched)
            harness.record("peak memory at -m 64", "MiB", server, server.memory_mib("VmHWM"))
        with harness.server(name, 64) as server:
            one_off = f"{ZIPF} -v 32-1024 --one-off 20"
            harness.load(server, f"{one_off} -n 2000000")
            title = "Zipf 0.9, a fifth never repeated"
            miss_ratio(harness, server, title, f"{one_off} -n 3000000 --seed 2")
        for later in [40_000, 80_000, 130_000]:
            with harness.server(name, 64) as server:
                harness.load(server, "-c 4 -d 32 -k 160000 -v 300 -g 100 -n 1000000")
                flags = f"-c 16 -d 32 -v 300 --read-later {later} --first-key 1000000 -n 2000000"
                miss_ratio(harness, server, f"read once, {later:,} keys later", flags)


def traces(harness: Harness) -> None:
    for path in harness.traces:
        trace = lzma.decompress(path.read_bytes()) if path.suffix == ".xz" else path.read_bytes()
        for megabytes in [4, 8, 16]:
            for name in [OURS, REFERENCE]:
                with harness.server(name, megabytes) as server:
                    title = f"trace {path.name.split('.')[0]}, -m {megabytes}"
                    miss_ratio(harness, server, title, "--trace - -c 1 -d 128 -v 1000", trace)


def connections(harness: Harness) -> None:
    def connect(server: Server, count: int) -> list[socket.socket]:
        peers = [socket.socket() for _ in range(count)]
        for peer in peers:
            peer.connect(("127.0.0.1", server.port))
            peer.sendall(b"get k\r\n")
        for peer in peers:
            peer.recv(100)
        return peers

    with harness.servers(64) as servers:
        for server in harness.turns(servers):
            start, cpu_before = time.perf_counter(), server.cpu_seconds()
            for _ in range(100):
                for peer in connect(server, 50):
                    peer.close()
            rate = 5000 / (time.perf_counter() - start)
            harness.record("new connections, each with one get", "a second", server, rate)
            each = (server.cpu_seconds() - cpu_before) * 1e6 / 5000
            harness.record("the same", "µs of CPU a connection", server, each)
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    count = min(10_000, most_files - 100)
    with harness.server(OURS, 64, f"-c {count + 10}") as server:
        connect(server, 1)[0].close()
        before = server.memory_mib()
        peers = [connect(server, 1)[0] for _ in range(count)]
        each = (server.memory_mib() - before) * 2**20 / count
        harness.record(f"{count:,} idle connections", "bytes each", server, each)
        for peer in peers:
            peer.close()


def memtier(harness: Harness) -> None:
    """One load from a generator that is not ours, and from ours.

    It has one connection, as memtier on one core cannot keep ebbcache busy. Its depth is 16, as
    memtier reads 4 KiB at a time, and so breaks deeper batches up.
    """
    if not shutil.which("memtier_benchmark"):
        print("left out: memtier_benchmark is not on PATH", file=sys.stderr)
        return

    def run(server: Server, flags: str) -> float:
        """Returns the CPU microseconds of a request."""
        keys = "--key-prefix memtier-key-: --key-minimum 1000000 --key-maximum 1999999"
        shape = f"-P memcache_text -t 1 -c 1 --pipeline 16 -d 100 --hide-histogram {keys}"
        command = f"memtier_benchmark -s 127.0.0.1 -p {server.port} {shape} {flags}"
        requests, cpu = server.stat("cmd_get") + server.stat("cmd_set"), server.cpu_seconds()
        subprocess.run(command.split(), capture_output=True, check=True)
        cpu = server.cpu_seconds() - cpu
        return cpu * 1e6 / (server.stat("cmd_get") + server.stat("cmd_set") - requests)

    with harness.server(OURS, 1024) as ours, harness.server(REFERENCE, 1024) as reference:
        for server in ours, reference:
            run(server, "--ratio 1:0 --key-pattern P:P -n allkeys")
        fill(harness, [ours, reference], "-d 32 -k 1000000 -n 1000000")
        mix = f"--ratio 1:9 --distinct-client-seed --randomize --test-time {ceil(harness.seconds)}"
        for server in harness.turns([ours, reference]):
            title = "depth 16, one connection, by"
            harness.record(f"{title} memtier_benchmark", CPU, server, run(server, mix))
            report = harness.load(server, f"{MILLION_KEYS} -c 1 -d 16 -t {harness.seconds}")
            cost = report["server_cpu_us_per_request"]
            harness.record(f"{title} ebbcache-bench", CPU, server, cost)


MEASURES: dict[str, Callable[[Harness], None]] = {
    measure.__name__: measure
    for measure in [
        *[throughput, evicting, large, latency, growth, pauses],
        *[density, misses, traces, connections, memtier],
    ]
}
