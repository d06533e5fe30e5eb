"""The slowest requests, each beside a control that meets the same stalls of the machine."""

import selectors
import signal
import socket
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import NoReturn

from harness import Failed, Harness, Measure
from probe import GET, MISS, Tls, probing, tls_context
from results import MICROSECONDS, MILLISECONDS, TIMES
from servers import ALIKE, HOST, Kind, Server, Setup, Transport
from speed import MILLION, new_keys
from turns import store_prefixes

POLLING = Setup(ALIKE, megabytes=64, ebbcache_flags="--busy-poll 200")
HELLOS = 300
# Within the accept queue of both servers.
NEWCOMERS = 1000


def sets(title: str, size: int, setup: Setup, harness: Harness) -> None:
    def latencies(server: Server, flags: str) -> dict[str, float]:
        report = harness.load(server, f"-c 1 --spin -v {size} -t {harness.seconds} {flags}")
        percentiles: dict[str, float] = report["latency_us"]
        return percentiles

    def sample(server: Server, number: int) -> None:
        control = latencies(server, "-k 1 -g 100")
        measured = latencies(server, f"--no-prefill {new_keys(number)}")["p99"]
        harness.record(f"{title}: p99 of a set", MICROSECONDS, server, measured)
        harness.record("p99 of a get of one key", MICROSECONDS, server, control["p99"])
        harness.record("the first over the second", TIMES, server, measured / control["p99"])
        harness.record("p50 of that get", MICROSECONDS, server, control["p50"])

    harness.in_turns(harness.servers(setup), sample)


def control(harness: Harness, server: Server, title: str) -> None:
    with probing(server) as probe:
        time.sleep(harness.seconds)
    harness.record(title, MILLISECONDS, server, probe.worst_milliseconds())


def shake_hands(peers: list[socket.socket], sessions: list[Tls], hellos: list[bytes]) -> None:
    """Until each has the reply to a get."""
    with selectors.DefaultSelector() as selector:
        for peer, session in zip(peers, sessions, strict=True):
            selector.register(peer, selectors.EVENT_READ, (peer, session))
        for peer, hello in zip(peers, hellos, strict=True):
            peer.sendall(hello)
        have_asked = set()
        while selector.get_map():
            for ready, _ in selector.select(30) or fail("a handshake was not answered"):
                peer, session = ready.data
                session.incoming.write(peer.recv(1 << 16) or fail("a handshake was cut off"))
                if peer not in have_asked:
                    message, is_sealed = session.seal(GET)
                    peer.sendall(message)
                    if is_sealed:
                        have_asked.add(peer)
                elif session.open() == MISS:
                    selector.unregister(peer)


def fail(cause: str) -> NoReturn:
    raise Failed(cause)


def handshakes(harness: Harness) -> None:
    context = tls_context()

    def sample(server: Server, _: int) -> None:
        control(harness, server, "over TLS, alone, as a control")
        sessions = [Tls(context) for _ in range(HELLOS)]
        hellos = [session.seal(GET)[0] for session in sessions]
        with ExitStack() as stack:
            peers = [stack.enter_context(server.connect()) for _ in sessions]
            for peer in peers:
                peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with probing(server) as probe:
                start, own_start = time.time(), time.process_time()
                shake_hands(peers, sessions, hellos)
                seconds, own_seconds = time.time() - start, time.process_time() - own_start
        title = f"over TLS, while {HELLOS} others send their hello"
        harness.record(title, MILLISECONDS, server, probe.worst_milliseconds(start))
        title = f"until those {HELLOS} have each had a reply"
        row = harness.record(title, MILLISECONDS, server, seconds * 1e3)
        row.note_limit(server.name, is_generator=own_seconds > 0.85 * seconds)

    harness.in_turns(harness.servers(Setup(ALIKE, transport=Transport.TLS)), sample, most_rounds=7)


def flood(server: Server) -> float:
    """One core connects no faster than another accepts, so they queue while the server is stopped.
    Returns when it went on."""
    with ExitStack() as stack:
        peers = [stack.enter_context(socket.socket()) for _ in range(NEWCOMERS)]
        server.process.send_signal(signal.SIGSTOP)
        try:
            for peer in peers:
                peer.settimeout(30)
                peer.connect((HOST, server.port))
                peer.sendall(GET)
        finally:
            resumed_at = time.time()
            server.process.send_signal(signal.SIGCONT)
        if any(peer.recv(100) != MISS for peer in peers):
            raise Failed(f"{server.name} did not answer a new connection")
    return resumed_at


def neighbours(harness: Harness) -> None:
    def beside(server: Server, title: str, work: Callable[[], object]) -> None:
        with probing(server) as probe:
            work()
        harness.record(title, MILLISECONDS, server, probe.worst_milliseconds())

    def sample(server: Server, number: int) -> None:
        if number == 0:
            store_prefixes(server)
        control(harness, server, "alone, as a control")
        with probing(server) as probe:
            since = flood(server)
        title = f"while {NEWCOMERS:,} others connect, get and leave"
        harness.record(title, MILLISECONDS, server, probe.worst_milliseconds(since))
        title = "during `lru_crawler metadump` of a million keys"
        beside(server, title, partial(server.ask, "lru_crawler metadump hash"))
        if server.kind is Kind.EBBCACHE:
            beside(server, "during `stats prefixes`", partial(server.ask, "stats prefixes"))

    setup = Setup(ALIKE, connections=3 * NEWCOMERS, fill=MILLION)
    harness.in_turns(harness.servers(setup), sample, most_rounds=5)


TAIL: dict[str, Measure] = {
    "tail-100": partial(sets, "full, 100 B", 100, replace(POLLING, fill=MILLION)),
    "tail-2-kb": partial(sets, "full, 2 KB", 2000, replace(POLLING, fill="-k 80000 -v 2000")),
    "tail-growing": partial(sets, "growing, 100 B", 100, replace(POLLING, megabytes=1024)),
}
ROUND_TRIPS: dict[str, Measure] = {"handshakes": handshakes, "neighbours": neighbours}
