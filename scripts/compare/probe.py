"""The round trips of one client, while the server is busy with others."""

import multiprocessing
import socket
import ssl
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection

from harness import Failed
from servers import Server, Transport

GET, MISS = b"get absent\r\n", b"END\r\n"
# Not in the socket module. It stamps what arrives with the kernel's time.
SO_TIMESTAMPNS = 35
GAP_SECONDS = 0.0002


def receive_stamped(peer: socket.socket) -> tuple[bytes, float]:
    """With the time of arrival, which does not depend on when this script gets to run."""
    data, notes, _, _ = peer.recvmsg(1 << 16, 100)
    if not data:
        raise ConnectionResetError("the server closed the connection")
    if not notes:
        # The kernel begins to stamp a moment after it is asked to.
        return data, time.time()
    seconds, nanoseconds = struct.unpack("ll", notes[0][2])
    return data, seconds + nanoseconds / 1e9


def tls_context() -> ssl.SSLContext:
    """It checks no certificate, so that a handshake costs the server more than this script."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


class Tls:
    """A client's side, apart from its socket, so that its bytes can be made beforehand."""

    def __init__(self, context: ssl.SSLContext) -> None:
        self.incoming, self.outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self.session = context.wrap_bio(self.incoming, self.outgoing)

    def seal(self, request: bytes) -> tuple[bytes, bool]:
        """What to send next, and whether the handshake is over, so that `request` is in it."""
        try:
            self.session.write(request)
        except ssl.SSLWantReadError:
            return self.outgoing.read(), False
        return self.outgoing.read(), True

    def open(self) -> bytes:
        with suppress(ssl.SSLWantReadError):
            return self.session.read()
        return b""


def round_trip(peer: socket.socket, tls: Tls | None) -> tuple[float, float]:
    """When a get left, and when its reply came."""
    request, is_sealed = tls.seal(GET) if tls else (GET, True)
    while tls and not is_sealed:
        peer.sendall(request)
        tls.incoming.write(receive_stamped(peer)[0])
        request, is_sealed = tls.seal(GET)
    reply, asked_at = b"", time.time()
    peer.sendall(request)
    while not reply:
        reply, answered_at = receive_stamped(peer)
        if tls:
            tls.incoming.write(reply)
            reply = tls.open()
    if reply != MISS:
        raise Failed(f"a get of an absent key got {reply[:80]!r}")
    return asked_at, answered_at


def ask_until_told(server: Server, parent: Connection) -> None:
    with server.connect() as peer:
        peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        peer.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        tls = Tls(tls_context()) if server.setup.transport is Transport.TLS else None
        round_trip(peer, tls)
        parent.send("ready")
        trips = [round_trip(peer, tls)]
        while not parent.poll():
            time.sleep(GAP_SECONDS)
            trips.append(round_trip(peer, tls))
        parent.send(trips)


@dataclass
class Probe:
    trips: list[tuple[float, float]] = field(default_factory=list)

    def worst_milliseconds(self, since: float = 0) -> float:
        return 1e3 * max(answered - max(asked, since) for asked, answered in self.trips)


@contextmanager
def probing(server: Server) -> Iterator[Probe]:
    """Sends one get after another, from a process of its own. The result is there afterwards."""
    probe, (near, far) = Probe(), multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(target=ask_until_told, args=(server, far))
    process.start()
    far.close()
    try:
        near.recv()
        yield probe
        near.send("stop")
        probe.trips = near.recv()
    except EOFError:
        raise Failed(f"{server.name} did not answer the client that was timed") from None
    finally:
        process.kill()
        process.join()
