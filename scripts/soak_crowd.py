"""Clients that run beside the soak's load: slow, pausing and vanishing ones, and observers.

Together they hold less than the server allows for values in flight, so none may be dropped.
"""

import asyncio
import random
import socket
import struct
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from paced import Client, Pace, WrongValue, connected

WRITERS = 6
READERS = 6
KINDS = [
    *["slow sets", "sets abandoned", "slow gets", "gets abandoned", "large values checked"],
    *["lines watched", "stalled watchers", "scrapes", "inspections"],
]

# It gets the client's own random numbers, and the client's number.
Step = Callable[[random.Random, int], Awaitable[None]]


def some_pace(rng: random.Random, size: int) -> Pace:
    """Slow, or with a pause, after which one in three vanishes."""
    if rng.random() < 0.3:
        return Pace(bytes_per_second=size / rng.uniform(0.2, 1.5))
    return Pace(
        stop_after_bytes=rng.randrange(1, size),
        pause_seconds=rng.choice([0, 0.1, 1.5]),
        vanishes=rng.random() < 0.33,
    )


def choose_how_to_close(client: Client, rng: random.Random) -> None:
    resets = struct.pack("ii", rng.randrange(2), 0)
    client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, resets)


class Crowd:
    """It runs on a thread of its own, until it is stopped or finds a fault."""

    def __init__(self, port: int, metrics_port: int, *, may_close_watchers: bool) -> None:
        self.port, self.metrics_port = port, metrics_port
        self.ends_of_a_watch = [TimeoutError, *[ConnectionResetError] * may_close_watchers]
        self.done = dict.fromkeys(KINDS, 0)
        self.is_stopping = False
        self.outcome = ThreadPoolExecutor().submit(asyncio.run, self.run())

    def check(self) -> None:
        if self.outcome.done():
            self.outcome.result()

    def stop(self) -> dict[str, int]:
        self.is_stopping = True
        self.outcome.result()
        return self.done

    async def run(self) -> None:
        async def repeat(seed: int, step: Step) -> None:
            rng = random.Random(seed)
            while not self.is_stopping and threading.main_thread().is_alive():
                async with asyncio.timeout(60):
                    await step(rng, seed)
                await asyncio.sleep(0.05)

        steps: list[Step] = [*[self.write] * WRITERS, *[self.read] * READERS]
        steps += [self.watch, self.stall_watching, self.scrape, self.inspect]
        await asyncio.gather(*(repeat(seed, step) for seed, step in enumerate(steps)))

    async def write(self, rng: random.Random, writer: int) -> None:
        """A value's bytes follow from its size. Odd sizes are abandoned, and must never be seen."""
        key, size = b"slow:%d" % writer, rng.randrange(20_000, 1_000_000, 2)
        pace = some_pace(rng, size)
        with suppress(ConnectionAbortedError):
            async with connected(self.port, is_distant=True) as client:
                choose_how_to_close(client, rng)
                await client.set(key, size + pace.vanishes, pace)
                if (found := (await client.get([key])).get(key, size)) != size:
                    raise WrongValue(f"{key!r} has {found} bytes after a set of {size}")
        self.done["sets abandoned" if pace.vanishes else "slow sets"] += 1

    async def read(self, rng: random.Random, reader: int) -> None:
        """The writers replace these values meanwhile, and the load evicts them."""
        own, size = b"read:%d" % reader, rng.randrange(100_000, 1_000_000, 2)
        keys = [own, b"slow:%d" % rng.randrange(WRITERS)]
        rng.shuffle(keys)
        try:
            async with connected(self.port, is_distant=True) as client:
                choose_how_to_close(client, rng)
                await client.set(own, size)
                sizes = await client.get(keys, some_pace(rng, size))
        except ConnectionAbortedError:
            self.done["gets abandoned"] += 1
            return
        if sizes.get(own, size) != size or any(found % 2 for found in sizes.values()):
            raise WrongValue(f"an outdated or abandoned value among {sizes}")
        self.done["slow gets"] += 1
        self.done["large values checked"] += len(sizes)

    async def start_watching(self, client: Client) -> None:
        reply = await client.ask(b"watch fetchers mutations deletions evictions connevents\r\n")
        if reply != b"OK":
            raise WrongValue(f"watch got {reply[:80]!r}")

    async def watch(self, rng: random.Random, _: int) -> None:
        async with connected(self.port) as client:
            await self.start_watching(client)
            pace = Pace(bytes_per_second=rng.choice([100_000, 2_000_000]))
            with suppress(*self.ends_of_a_watch):
                async with asyncio.timeout(1):
                    while True:
                        await client.receive(pace)
            *lines, _partial = client.held.split(b"\n")
        for line in lines:
            if not line.startswith((b"ts=", b"skipped=")) or line.count(b" type=") > 1:
                raise WrongValue(f"a watcher got {line[:200]!r}")
        self.done["lines watched"] += len(lines)

    async def stall_watching(self, rng: random.Random, _: int) -> None:
        async with connected(self.port, is_distant=True) as client:
            await self.start_watching(client)
            await asyncio.sleep(rng.uniform(0.5, 3))
        self.done["stalled watchers"] += 1

    async def scrape(self, rng: random.Random, _: int) -> None:
        request = b"GET /metrics HTTP/1.1\r\nHost: soak\r\nConnection: close\r\n\r\n"
        async with connected(self.metrics_port) as client:
            await client.send(request, Pace(bytes_per_second=rng.choice([200, 1e9])))
            with suppress(ConnectionResetError):
                while True:
                    await client.receive(Pace())
        if not client.held.startswith(b"HTTP/1.1 200") or b"\nmemcached_up 1" not in client.held:
            raise WrongValue(f"a scrape got {client.held[:200]!r}")
        self.done["scrapes"] += 1

    async def inspect(self, rng: random.Random, _: int) -> None:
        async with connected(self.port) as client:
            line = await client.ask(b"stats %s\r\n" % rng.choice([b"hotkeys", b"prefixes"]))
            while line.startswith(b"STAT "):
                line = await client.line()
        if line != b"END":
            raise WrongValue(f"an inspection got {line[:200]!r}")
        self.done["inspections"] += 1
        await asyncio.sleep(0.5)
