"""Healthy clients across a link, with the settings that Helm charts ship. None may be given up."""

import socket
import ssl
import statistics
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby

from harness import Failed, Harness
from network import linked
from paced import Refused, WrongValue, set_request, value_of
from results import MILLISECONDS
from servers import ALIKE, Kind, Server, Setup, Transport

KB, MB = 1000, 1_000_000


class Peer:
    """A pooled connection. It counts the requests that fail, and connects again after each."""

    def __init__(self, server: Server, tls: ssl.SSLContext | None) -> None:
        self.server, self.tls, self.failures = server, tls, 0
        self.connect()

    def connect(self) -> None:
        address = self.server.setup.host.address
        for _ in range(100):
            self.socket = self.server.connect()
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            try:
                if self.tls:
                    self.socket = self.tls.wrap_socket(self.socket, server_hostname=address)
            except (ConnectionError, ssl.SSLEOFError):
                self.failures += 1
            else:
                self.replies = self.socket.makefile("rb")
                return
        raise Failed(f"{self.server.name} completes no handshake")

    def close(self) -> None:
        self.replies.close()
        self.socket.close()

    @contextmanager
    def counting_failure(self) -> Iterator[None]:
        try:
            yield
        except (ConnectionError, ssl.SSLError):
            self.failures += 1
            self.close()
            self.connect()

    def expect(self, expected: bytes) -> None:
        is_line = expected.endswith(b"\r\n")
        found = self.replies.readline() if is_line else self.replies.read(len(expected))
        if found == expected:
            return
        if expected.startswith(found):
            raise ConnectionResetError
        if found.startswith(b"SERVER_ERROR"):
            raise Refused
        raise WrongValue(f"{self.server.name} sent {found[:60]!r} for {expected[:60]!r}")

    def set(self, key: bytes, size: int, *, pause_seconds: float = 0) -> None:
        """The pause comes halfway."""
        value = value_of(key, size)
        with self.counting_failure():
            request = memoryview(set_request(key, value))
            if pause_seconds:
                self.socket.sendall(request[: size // 2])
                request = request[size // 2 :]
                time.sleep(pause_seconds)
            self.socket.sendall(request)
            self.expect(b"STORED\r\n")

    def get(self, keys: Sequence[bytes], size: int) -> None:
        with self.counting_failure():
            self.socket.sendall(b"get %s\r\n" % b" ".join(keys))
            for key in keys:
                for part in b"VALUE %s 0 %d\r\n" % (key, size), value_of(key, size), b"\r\n":
                    self.expect(part)
            self.expect(b"END\r\n")


class Clients(ExitStack):
    """Those of one sample."""

    def __init__(self, harness: Harness, server: Server) -> None:
        super().__init__()
        self.harness, self.server, self.bench_failures = harness, server, 0
        self.peers: list[Peer] = []
        self.tls = None
        if server.setup.transport is Transport.TLS:
            self.tls = ssl.create_default_context(cafile=server.folder / "ca.pem")

    def connect(self, count: int) -> list[Peer]:
        for _ in range(count):
            self.peers.append(Peer(self.server, self.tls))
            self.callback(self.peers[-1].close)
        return self.peers[-count:]

    def failures(self) -> int:
        return self.bench_failures + sum(peer.failures for peer in self.peers)


def milliseconds(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return (time.perf_counter() - start) * 1e3


def at_once(peers: list[Peer], job: Callable[[Peer], None], times: int) -> float:
    """Returns the milliseconds until each has done it so many times."""
    ready = threading.Barrier(len(peers) + 1)

    def repeat(peer: Peer) -> None:
        ready.wait()
        for _ in range(times):
            job(peer)

    with ThreadPoolExecutor(len(peers)) as threads:
        ends = threads.map(repeat, peers)
        return milliseconds(lambda: (ready.wait(), list(ends)))


def reading(count: int, values: int, size: int, clients: Clients) -> float:
    peers, keys = clients.connect(count), [b"read:%d" % number for number in range(values)]
    for key in keys:
        peers[0].set(key, size)
    return at_once(peers, lambda peer: peer.get(keys, size), 10)


def writing(count: int, size: int, clients: Clients) -> float:
    return at_once(clients.connect(count), lambda peer: peer.set(b"written", size), 2)


def beside_loaders(clients: Clients) -> float:
    other, *loaders = clients.connect(25)
    at_once(loaders, lambda loader: loader.set(b"loaded", 500 * KB), 4)
    # So small that the server is the limit, and their input waits for it.
    stream, is_done = b"set loaded 0 0 1 noreply\r\n1\r\n" * 8000, threading.Event()

    def load(loader: Peer) -> None:
        with loader.counting_failure():
            for _ in range(1000):
                if is_done.is_set():
                    break
                loader.socket.sendall(stream)
        loader.set(b"loaded", 1)

    with ThreadPoolExecutor(len(loaders)) as threads:
        ends = threads.map(load, loaders)
        try:
            time.sleep(0.3)
            split_set = partial(other.set, b"other", 8 * KB, pause_seconds=0.002)
            times = [milliseconds(split_set) for _ in range(10)]
        finally:
            is_done.set()
        list(ends)
    return statistics.median(times)


def beside_a_pool(clients: Clients) -> float:
    other, *pool = clients.connect(151)
    for first in range(0, len(pool), 15):
        at_once(pool[first : first + 15], lambda peer: peer.set(b"pooled", 300 * KB), 2)
    return statistics.median(milliseconds(partial(other.set, b"other", MB)) for _ in range(9))


def first_set(size: int, clients: Clients) -> float:
    fresh = (clients.connect(1)[0] for _ in range(7))
    return statistics.median(milliseconds(partial(peer.set, b"first", size)) for peer in fresh)


def steady(flags: str, clients: Clients) -> float:
    """Python would be the limit here. The generator stops at the first closed connection."""
    report, _ = clients.harness.run_bench(clients.server, f"-c 4 -k 8 --warm-up 8 -t 0.15 {flags}")
    if report.get("wrong_values"):
        raise WrongValue(f"{clients.server.name}: {report['first_problem']}")
    clients.bench_failures += report["errors"] + bool(report["ended_early"]) if report else 1
    return float(report["latency_us"]["mean"]) / 1e3 if report else 0


@dataclass(frozen=True)
class Place:
    name: str
    setup: Setup
    round_trip_ms: float

    def with_tls(self) -> "Place":
        setup = replace(self.setup, transport=Transport.TLS)
        return Place(f"{self.name}, TLS", setup, self.round_trip_ms)


def grafana_cache(megabytes: int) -> Setup:
    """As the charts of Loki and Mimir start one."""
    return Setup(ALIKE, megabytes, 16384, flags="-I 5m", limit_mib=round(megabytes * 1.2))


RESULTS = Place("Mimir's results", grafana_cache(512), 0.5)
INDEX = Place("Mimir's index", grafana_cache(2048), 1)
CHUNKS = Place("Loki's chunks", grafana_cache(8192), 1)
BITNAMI = Place("Bitnami", Setup(ALIKE, 64, limit_mib=192), 1)
TEMPO = Place("Tempo", Setup(ALIKE, 64), 0.5)
SMALL = Place("128 MiB", Setup(ALIKE, 96, ebbcache_flags="-m 75%", limit_mib=128), 0.5)
PLAIN = Place("`-m 256`", Setup(ALIKE, 256), 0.5)


@dataclass(frozen=True)
class Case:
    place: Place
    title: str
    # It returns milliseconds.
    run: Callable[[Clients], float]


def sizes(place: Place) -> list[Case]:
    return [
        Case(place, f"a {verb} of {name}", partial(steady, f"-g {gets} -v {size}"))
        for name, size in (("100 B", 100), ("100 KB", 100 * KB), ("5 MB", 5 * MB))
        for verb, gets in (("get", 100), ("set", 0))
    ]


CASES = [
    Case(RESULTS, "16 clients get ten values of 100 KB", partial(reading, 16, 10, 100 * KB)),
    Case(RESULTS, "200 clients get two values of 10 KB", partial(reading, 200, 2, 10 * KB)),
    Case(SMALL, "100 clients get 100 KB", partial(reading, 100, 1, 100 * KB)),
    Case(SMALL.with_tls(), "100 clients get 100 KB", partial(reading, 100, 1, 100 * KB)),
    Case(PLAIN, "a set of 8 KB in two packets, beside 24 loaders", beside_loaders),
    Case(TEMPO, "100 clients set 1 MB", partial(writing, 100, MB)),
    Case(BITNAMI, "a set of 1 MB beside an idle pool", beside_a_pool),
    Case(BITNAMI, "100 clients set 1 MB", partial(writing, 100, MB)),
    Case(INDEX, "a set of 1 MB beside an idle pool", beside_a_pool),
    Case(INDEX, "a new connection's first set, of 100 KB", partial(first_set, 100 * KB)),
    Case(INDEX, "a new connection's first set, of 1 MB", partial(first_set, MB)),
    Case(INDEX.with_tls(), "a new connection's first set, of 1 MB", partial(first_set, MB)),
    *sizes(CHUNKS),
    *sizes(CHUNKS.with_tls()),
]


def across_links(harness: Harness, sample: Callable[[Case, list[Server]], None]) -> None:
    harness.stop_kept()
    for place, cases in groupby(CASES, key=lambda case: case.place):
        with linked(harness.bench.parent / "examples" / "relay", place.round_trip_ms) as host:
            servers = harness.servers(replace(place.setup, host=host))
            for case in cases:
                sample(case, servers)
            harness.stop_kept()


def timed(harness: Harness) -> None:
    def sample(case: Case, server: Server, _round_number: int) -> None:
        with Clients(harness, server) as clients:
            title = f"{case.place.name}: {case.title}"
            row = harness.record(title, MILLISECONDS, server, case.run(clients))
            row.note_failures(server.name, clients.failures())

    across_links(harness, lambda case, servers: harness.in_turns(servers, partial(sample, case), 5))


def check(harness: Harness) -> None:
    """Runs each case once. It fails if a build closes a connection or refuses a request."""
    counts = []

    def sample(case: Case, servers: list[Server]) -> None:
        for server in servers:
            with Clients(harness, server) as clients:
                case.run(clients)
            title = f"{case.place.name}: {case.title}"
            print(f"  {server.name}, {title}: {clients.failures()} failed", file=sys.stderr)
            counts.append(clients.failures() if server.kind is Kind.EBBCACHE else 0)

    across_links(harness, sample)
    if any(counts):
        raise Failed(f"{sum(counts)} requests of healthy clients were cut off or refused")
