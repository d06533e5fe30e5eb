"""Clients that take their time, and check every value. The soak uses them too."""

import asyncio
import random
import socket
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import lru_cache

# Loopback's 64 KiB segments and large buffers would take in what a real network leaves waiting.
ETHERNET_SEGMENT_BYTES = 1448
SMALL_BUFFER_BYTES = 32 * 1024


class WrongValue(Exception):
    pass


class Refused(ConnectionError):
    """An error reply."""


@lru_cache(maxsize=32)
def value_of(key: bytes, size: int) -> bytes:
    """Its period is a prime, so that pieces which changed places do not match."""
    return (random.Random(b"%s %d" % (key, size)).randbytes(4093) * (size // 4093 + 1))[:size]


def set_request(key: bytes, value: bytes) -> bytes:
    return b"set %s 0 0 %d\r\n%s\r\n" % (key, len(value), value)


@dataclass
class Pace:
    """For one transfer. It can pause once, or vanish, after so many bytes."""

    bytes_per_second: float = float("inf")
    stop_after_bytes: float = float("inf")
    pause_seconds: float = 0
    vanishes: bool = False
    done_bytes: int = 0
    due: float = 0

    def step_bytes(self) -> int:
        to_the_stop = self.stop_after_bytes - self.done_bytes
        return max(1, int(min(1 << 18, self.bytes_per_second / 20, to_the_stop)))

    async def passed(self, count: int) -> None:
        self.done_bytes += count
        self.due = (self.due or time.monotonic()) + count / self.bytes_per_second
        if self.done_bytes >= self.stop_after_bytes:
            self.stop_after_bytes = float("inf")
            await asyncio.sleep(self.pause_seconds)
            self.due += self.pause_seconds
            if self.vanishes:
                raise ConnectionAbortedError
        await asyncio.sleep(max(0, self.due - time.monotonic()))


class Client:
    def __init__(self, peer: socket.socket) -> None:
        self.socket, self.held = peer, b""
        self.loop = asyncio.get_running_loop()

    async def send(self, request: bytes, pace: Pace | None = None) -> None:
        pace, rest = pace or Pace(), memoryview(request)
        while rest:
            step, rest = rest[: pace.step_bytes()], rest[pace.step_bytes() :]
            await self.loop.sock_sendall(self.socket, step)
            await pace.passed(len(step))

    async def receive(self, pace: Pace) -> None:
        piece = await self.loop.sock_recv(self.socket, pace.step_bytes())
        if not piece:
            raise ConnectionResetError("the server closed the connection")
        self.held += piece
        await pace.passed(len(piece))

    async def line(self, pace: Pace | None = None) -> bytes:
        while b"\r\n" not in self.held:
            await self.receive(pace or Pace())
        line, self.held = self.held.split(b"\r\n", 1)
        if b"ERROR" in line[:12]:
            raise Refused(line.decode(errors="replace"))
        return line

    async def ask(self, request: bytes, pace: Pace | None = None) -> bytes:
        await self.send(request, pace)
        return await self.line()

    async def set(self, key: bytes, size: int, pace: Pace | None = None) -> None:
        if (reply := await self.ask(set_request(key, value_of(key, size)), pace)) != b"STORED":
            raise WrongValue(f"a set of {key!r} got {reply[:80]!r}")

    async def get(self, keys: Sequence[bytes], pace: Pace | None = None) -> dict[bytes, int]:
        """The sizes of the values found."""
        pace, sizes = pace or Pace(), {}
        await self.send(b"get %s\r\n" % b" ".join(keys))
        while (line := await self.line(pace)) != b"END":
            word, key, _, size = line.split()
            sizes[key] = int(size)
            if word != b"VALUE" or key not in keys:
                raise WrongValue(f"{line[:80]!r} was not asked for")
            for expected in value_of(key, int(size)), b"\r\n":
                if not await self.is_next(expected, pace):
                    raise WrongValue(f"a wrong value for {key!r}")
        return sizes

    async def is_next(self, expected: bytes, pace: Pace) -> bool:
        done = 0
        while done < len(expected):
            if not self.held:
                await self.receive(pace)
            piece, self.held = self.held[: len(expected) - done], self.held[len(expected) - done :]
            if not expected.startswith(piece, done):
                return False
            done += len(piece)
        return True


@asynccontextmanager
async def connected(port: int, *, is_distant: bool = False) -> AsyncIterator[Client]:
    with socket.socket() as peer:
        peer.setblocking(False)
        peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if is_distant:
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, ETHERNET_SEGMENT_BYTES)
            peer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SMALL_BUFFER_BYTES)
        await asyncio.get_running_loop().sock_connect(peer, ("127.0.0.1", port))
        yield Client(peer)
