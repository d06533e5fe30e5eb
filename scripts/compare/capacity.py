"""How much a server holds in its memory, and how often it misses."""

import lzma
import resource
from functools import partial
from pathlib import Path

from harness import Harness, Measure, Report
from results import MIB, Unit
from servers import ALIKE, BUILDS, Server, Setup
from speed import connect_and_get

MISSES = Unit("% missed")
# Only memcached is compared, as a memory limit means other things to other servers.
SMALL = Setup(ALIKE, megabytes=64)


def density(harness: Harness) -> None:
    def sample(size: int, server: Server) -> None:
        harness.fill(server, f"-k {harness.scaled(2_000_000, 1_000_000)} -v {size} --ttl 3600")
        items = server.stat("curr_items") / server.memory_mib()
        unit = Unit("items per resident MiB", "higher")
        harness.record(f"{size}-byte values", unit, server, items)

    for size in [32, 300]:
        harness.on_new_servers(Setup(megabytes=64), partial(sample, size))


def idle_connections(harness: Harness) -> None:
    count = min(10_000, resource.getrlimit(resource.RLIMIT_NOFILE)[0] - 200)

    def sample(server: Server) -> None:
        connect_and_get(server, 1)[0].close()
        before = server.memory_mib()
        peers = [connect_and_get(server, 1)[0] for _ in range(count)]
        each = (server.memory_mib() - before) * 2**20 / count
        harness.record(f"{count:,} idle connections", Unit("resident bytes each"), server, each)
        for peer in peers:
            peer.close()

    harness.on_new_servers(Setup(BUILDS, connections=count + 10), sample)


def record_misses(harness: Harness, server: Server, title: str, report: Report) -> None:
    misses = 100 * report["misses"] / (report["hits"] + report["misses"])
    harness.record(title, MISSES, server, misses)


def zipf(harness: Harness) -> None:
    # The short form is the same at an eighth of the size.
    million, megabytes = harness.scaled((1_000_000, 64), (125_000, 8))
    base = f"--cache-aside -c 16 -d 32 -k {4 * million} --distribution zipf:0.9"

    def warmed(server: Server, title: str, flags: str) -> None:
        harness.load(server, f"{base} {flags} -n {2 * million}")
        report = harness.load(server, f"{base} {flags} -n {3 * million} --seed 2")
        record_misses(harness, server, title, report)

    def plain_then_larger(server: Server) -> None:
        warmed(server, "Zipf 0.9", "-v 32-1024")
        report = harness.load(server, f"{base} -v 128-4096 -n {2 * million} --first-key 4000000")
        record_misses(harness, server, "Zipf 0.9, new keys 4 times as large", report)
        harness.record("peak resident memory in those", MIB, server, server.memory_mib("VmHWM"))

    def with_one_offs(server: Server) -> None:
        warmed(server, "Zipf 0.9, a fifth never repeated", "-v 32-1024 --one-off 20")

    for sample in plain_then_larger, with_one_offs:
        harness.on_new_servers(Setup(ALIKE, megabytes), sample)


def read_once(harness: Harness) -> None:
    def sample(later: int, server: Server) -> None:
        harness.load(server, "-c 4 -d 32 -k 160000 -v 300 -g 100 -n 1000000")
        flags = f"-c 16 -d 32 -v 300 --read-later {later} --first-key 1000000"
        report = harness.load(server, f"{flags} -n {harness.scaled(2_000_000, 600_000)}")
        record_misses(harness, server, f"read once, {later:,} keys later", report)

    for later in harness.scaled([40_000, 80_000, 130_000], [130_000]):
        harness.on_new_servers(SMALL, partial(sample, later))


def traces(harness: Harness) -> None:
    def of_keys(title: str, trace: bytes, server: Server) -> None:
        report = harness.load(server, "--trace - -c 1 -d 128 -v 1000", trace)
        record_misses(harness, server, title, report)

    def with_sizes(title: str, trace: bytes, server: Server) -> None:
        warm_up = trace.count(b"\n") // 4
        flags = f"--trace - --trace-columns key,item_size -c 1 -d 128 --warm-up {warm_up}"
        report = harness.load(server, flags, trace)
        record_misses(harness, server, f"{title}, requests", report)
        harness.record(f"{title}, bytes", MISSES, server, 100 * (1 - report["byte_hit_ratio"]))

    def read(path: Path) -> bytes:
        return lzma.decompress(path.read_bytes()) if path.suffix == ".xz" else path.read_bytes()

    for path in harness.traces:
        sample, least = (with_sizes, 8) if ".csv" in path.suffixes else (of_keys, 4)
        trace = read(path)
        for megabytes in harness.scaled([least, 2 * least, 4 * least], [2 * least]):
            title = f"{path.name.split('.')[0]}, `-m {megabytes}`"
            harness.on_new_servers(Setup(ALIKE, megabytes), partial(sample, title, trace))


MISS_RATIOS: dict[str, Measure] = {"zipf": zipf, "read-once": read_once}
