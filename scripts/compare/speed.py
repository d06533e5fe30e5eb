"""What a request costs the server, under each kind of load."""

import shutil
import socket
import subprocess
import time
from contextlib import ExitStack
from dataclasses import replace
from math import ceil

from harness import Harness, Measure
from results import CPU, TIMES, Unit
from servers import ALIKE, BUILDS, HOST, WITH_FLOOR, Kind, Server, Setup, Transport, Unsupported

MILLION = "-k 1000000"
FILLED = Setup(WITH_FLOOR, connections=2100, fill=MILLION)


def new_keys(round_number: int) -> str:
    """Flags for sets of keys that no earlier round has reached."""
    first = (round_number + 1) * 100_000_000
    return f"-g 0 --distribution sequential -k 100000000 --first-key {first}"


def sample_cost(harness: Harness, server: Server, title: str, flags: str, number: int) -> float:
    # With a seed of its own, or a round would find the keys of the last in the processor's cache.
    report = harness.load(server, f"--no-prefill -t {harness.seconds} --seed {number} {flags}")
    cost: float = report["server_cpu_us_per_request"]
    row = harness.record(title, CPU, server, cost)
    row.note_limit(server.name, is_generator=report["generator_was_the_limit"])
    return cost


def cost(setup: Setup, loads: dict[str, str], kinds: frozenset[Kind] = WITH_FLOOR) -> Measure:
    """In the flags of `loads`, {new} stands for `new_keys`."""

    def measure(harness: Harness) -> None:
        def sample(server: Server, number: int) -> None:
            for title, flags in loads.items():
                sample_cost(harness, server, title, flags.format(new=new_keys(number)), number)

        harness.in_turns([each for each in harness.servers(setup) if each.kind in kinds], sample)

    return measure


def over(transport: Transport, loads: dict[str, str]) -> Measure:
    return cost(replace(FILLED, transport=transport), loads)


def sized(title: str, keys: str, flags: str) -> Measure:
    return cost(Setup(fill=keys), {title: f"{keys} {flags}"})


def workload(name: str, keys: int, depth: int) -> Measure:
    flags = f"-k {keys} --workload {name}"
    loads = {f"{name}, depth {each}": f"{flags} -d {each}" for each in (1, depth)}
    return cost(Setup(megabytes=2048, fill=f"{flags} -d {depth}"), loads)


def large(name: str, size: int) -> Measure:
    keys = f"-k {250_000_000 // size} -v {size} -d 1 -c 8"
    loads = {f"set of {name}": f"{keys} -g 0", f"get of {name}": f"{keys} -g 100"}
    return cost(Setup(flags="-I 16m", fill=keys), loads)


def many_keys(harness: Harness) -> None:
    """Only ebbcache, as the point is its own cost with a million keys, and filling takes long."""
    millions = harness.scaled(40, 8)
    many, few = f"-k {millions * 1_000_000}", MILLION
    large_ones = harness.servers(Setup(BUILDS, megabytes=200 * millions, fill=many))
    small_ones: dict[str, Server] = {}

    def sample(server: Server, number: int) -> None:
        title = "depth 32, {} million keys".format
        base = sample_cost(harness, small_ones[server.name], title(1), f"{few} -d 32", number)
        grown = sample_cost(harness, server, title(millions), f"{many} -d 32", number)
        harness.record("the second over the first", TIMES, server, grown / base)

    with ExitStack() as stack:
        for server in large_ones:
            small_one = harness.started(server.contender, Setup(fill=few))
            small_ones[server.name] = stack.enter_context(small_one)
        harness.in_turns(large_ones, sample)


def appends(harness: Harness) -> None:
    batch = b"append log 0 0 100\r\n%s\r\n" % (b"x" * 100) * 100

    def run(server: Server, count: int) -> float:
        with server.connect() as peer, peer.makefile("rb") as replies:
            peer.sendall(b"set log 0 0 0\r\n\r\n")
            replies.readline()
            before = server.cpu_seconds()
            for _ in range(count // 100):
                peer.sendall(batch)
                if (reply := replies.read(800)) != b"STORED\r\n" * 100:
                    raise Unsupported(f"append: {reply[:80]!r}")
            spent = (server.cpu_seconds() - before) * 1e3
        harness.record(f"{count:,} appends of 100 bytes", Unit("ms of server CPU"), server, spent)
        return spent

    def sample(server: Server) -> None:
        few, many = run(server, 1000), run(server, 10_000)
        harness.record("the second over the first", TIMES, server, many / few)

    harness.on_new_servers(Setup(ALIKE, flags="-I 2m"), sample, most_rounds=3)


def connect_and_get(server: Server, count: int) -> list[socket.socket]:
    peers = [socket.socket() for _ in range(count)]
    for peer in peers:
        peer.connect((HOST, server.port))
        peer.sendall(b"get k\r\n")
    for peer in peers:
        peer.recv(100)
    return peers


def new_connections(harness: Harness) -> None:
    def sample(server: Server, _: int) -> None:
        start, cpu_before = time.perf_counter(), server.cpu_seconds()
        for _ in range(40):
            for peer in connect_and_get(server, 50):
                peer.close()
        rate = 2000 / (time.perf_counter() - start)
        title = "new connections, each with one get"
        harness.record(title, Unit("a second", "higher"), server, rate)
        each = (server.cpu_seconds() - cpu_before) * 1e6 / 2000
        harness.record("the same", Unit("µs of server CPU each"), server, each)

    harness.in_turns(harness.servers(Setup(megabytes=64)), sample)


def memtier(harness: Harness) -> None:
    """One load from a generator that is not ours, and from ours.

    It has one connection, as memtier on one core cannot keep ebbcache busy. Its depth is 16, as
    memtier reads 4 KiB at a time, and so breaks deeper batches up.
    """

    def run(server: Server, flags: str) -> float:
        """Returns the CPU microseconds of a request."""
        keys = "--key-prefix memtier-key-: --key-minimum 1000000 --key-maximum 1999999"
        shape = f"-P memcache_text -t 1 -c 1 --pipeline 16 -d 100 --hide-histogram {keys}"
        command = f"memtier_benchmark -s {HOST} -p {server.port} {shape} {flags}"
        requests, cpu = server.stat("cmd_get") + server.stat("cmd_set"), server.cpu_seconds()
        subprocess.run(command.split(), capture_output=True, check=True)
        cpu = server.cpu_seconds() - cpu
        return cpu * 1e6 / (server.stat("cmd_get") + server.stat("cmd_set") - requests)

    def sample(server: Server, number: int) -> None:
        if number == 0:
            run(server, "--ratio 1:0 --key-pattern P:P -n allkeys")
        mix = f"--ratio 1:9 --distinct-client-seed --randomize --test-time {ceil(harness.seconds)}"
        harness.record("by memtier_benchmark", CPU, server, run(server, mix))
        sample_cost(harness, server, "by ebbcache-bench", f"{MILLION} -c 1 -d 16", number)

    with harness.unless_unsupported("memtier_benchmark"):
        if not shutil.which("memtier_benchmark"):
            raise Unsupported("it is not on the PATH")
        harness.in_turns(harness.servers(Setup(ALIKE, fill=MILLION)), sample)


WORKLOADS: dict[str, Measure] = {
    "twitter-52": workload("twitter-52", 1_000_000, 32),
    "twitter-29": workload("twitter-29", 1_000_000, 32),
    "twitter-12": workload("twitter-12", 1_000_000, 32),
    "chunks": workload("chunks", 4000, 4),
}
THROUGHPUT: dict[str, Measure] = {
    "depth-1": cost(FILLED, {"depth 1": MILLION}),
    "2000-connections": cost(
        FILLED, {"depth 1, 2,000 connections": f"{MILLION} -c 2000 --warm-up 4000"}
    ),
    "depth-32": cost(FILLED, {"depth 32": f"{MILLION} -d 32"}),
    "protocols": cost(
        FILLED,
        {f"depth 32, {name}": f"{MILLION} -d 32 --protocol {name}" for name in ["meta", "binary"]},
        ALIKE,
    ),
    "unix": over(Transport.UNIX, {"depth 1, Unix socket, 256 connections": f"{MILLION} -c 256"}),
    "tls": over(Transport.TLS, {f"TLS, depth {n}": f"{MILLION} -d {n}" for n in (1, 32)}),
    "udp": over(Transport.UDP, {"gets over UDP": f"{MILLION} -g 100 --udp"}),
    "multiget": sized("multigets of 24 keys, 300 B", f"{MILLION} -v 300", "-g 100 --multiget 24"),
    "4-kb": sized("depth 8, 4 KB values", "-k 100000 -v 4096", "-d 8"),
    "evicting": cost(
        Setup(megabytes=64, fill=MILLION), {"new keys into a full cache, depth 32": "-d 32 {new}"}
    ),
}
LARGE_VALUES: dict[str, Measure] = {
    "100-kb": large("100 KB", 100_000),
    "1-mb": large("1 MB", 1_000_000),
    "3-mb": large("3 MB", 3_000_000),
}
