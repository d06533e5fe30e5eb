"""What many clients that stall, or one that keeps changing a large value, cost the others."""

import asyncio
import socket
from collections.abc import AsyncIterator, Iterable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import replace

from harness import Failed, Harness, Measure
from paced import Client, connected, set_request, value_of
from probe import probing
from results import COUNT, MIB, MILLISECONDS, Unit
from servers import ALIKE, Kind, Server, Setup
from slow_clients import MB, scenario, store

SMALL = Setup(ALIKE, megabytes=64)
FULL = replace(SMALL, fill="-k 600000")


@asynccontextmanager
async def stalling(server: Server, requests: Iterable[bytes]) -> AsyncIterator[None]:
    """For each request, a client sends it and reads nothing. The server may drop them."""
    async with AsyncExitStack() as stack:
        for request in requests:
            client = await stack.enter_async_context(connected(server.port, is_distant=True))
            with suppress(OSError):
                await asyncio.wait_for(client.send(request), 10)
        await asyncio.sleep(0.5)
        yield


async def overwritten(harness: Harness, server: Server) -> None:
    keys = [b"shared:%d" % number for number in range(80)]
    value = value_of(b"upload", MB)
    # Unfinished, so that together they need more memory than transfers may have.
    uploads = (set_request(b"upload:%d" % number, value)[:-9999] for number in range(120))
    await store(server, keys, 20_000)
    async with stalling(server, [b"get %s\r\n" % b" ".join(keys)] * 500):
        await store(server, keys, 20_000)
        server.ask("stats reset", b"RESET\r\n")
        with probing(server) as probe:
            async with stalling(server, uploads):
                pass
        title = "500 stall in 80 overwritten values, and 120 upload 1 MB: the worst small get"
        harness.record(title, MILLISECONDS, server, probe.worst_milliseconds())
        if server.kind is Kind.EBBCACHE:
            longest = server.stat("turn_max_us", "latency")
            harness.record("the longest turn", Unit("µs of CPU"), server, longest)


async def departed(harness: Harness, server: Server) -> None:
    await store(server, [b"m"], 10_000)
    before = server.memory_mib()
    async with stalling(server, [b"get" + b" m" * 100 + b"\r\n"] * 3500):
        # What the server allocates meanwhile lies above their buffers, and outlasts them.
        harness.fill(server, "-k 100000 -v 10 --first-key 1000000")
    await asyncio.sleep(3)
    harness.record("resident before 3,500 clients stall in a reply", MIB, server, before)
    harness.record("at the peak", MIB, server, server.memory_mib("VmHWM"))
    harness.record("3 s after they have left", MIB, server, server.memory_mib())


def feed(harness: Harness) -> None:
    size, step, count = 700_000, 30, harness.scaled(6000, 2000)
    request = b"get feed\r\nprepend feed 0 0 %d\r\n%s\r\n" % (step, b"x" * step)
    ending, nowhere = b"\r\nEND\r\nSTORED\r\n", bytearray(MB)

    def sample(server: Server) -> None:
        asyncio.run(store(server, [b"feed"], size))
        with server.connect() as peer:
            for length in range(size, size + count * step, step):
                peer.sendall(request)
                head = b"VALUE feed 0 %d\r\n" % length
                is_right = read(peer, len(head)) == head
                while is_right and length:
                    discarded = peer.recv_into(nowhere, length, socket.MSG_TRUNC)
                    is_right, length = discarded > 0, length - discarded
                if not is_right or read(peer, len(ending)) != ending:
                    raise Failed(f"{server.name} lost the feed, or refused to add to it")
        title = f"evicted by {count:,} gets of 700 KB, each with a prepend of 30 bytes"
        harness.record(title, COUNT, server, server.stat("evictions"))

    # About two thirds of either server.
    harness.on_new_servers(replace(SMALL, fill="-k 250000"), sample)


def read(peer: socket.socket, count: int) -> bytes:
    """Less at the end of the stream."""
    data = b""
    while len(data) < count and (piece := peer.recv(count - len(data))):
        data += piece
    return data


async def pooled(harness: Harness, server: Server) -> None:
    request = set_request(b"pooled", value_of(b"pooled", 15_000))

    async def is_lost(client: Client) -> bool:
        with suppress(OSError):
            await client.send(request[:-1000])
            await asyncio.sleep(0.02)
            return await asyncio.wait_for(client.ask(request[-1000:]), 5) != b"STORED"
        return True

    async with AsyncExitStack() as stack:
        pool = [await stack.enter_async_context(connected(server.port)) for _ in range(10)]
        for client in pool:
            await client.get([b"absent"])
        # In two waves, so that those who hold the memory have been silent for less than the pool.
        wave = [request[:-1000]] * 150
        async with stalling(server, wave), stalling(server, wave):
            lost = sum(await asyncio.gather(*map(is_lost, pool)))
    title = "300 stall in a set of 15 KB, `--buffer-memory 2m`: of 10 pooled connections, closed"
    harness.record(title, COUNT, server, lost)


CROWDS: dict[str, Measure] = {
    "overwritten": scenario(overwritten, replace(SMALL, ebbcache_flags="--cpu-clock")),
    "departed": scenario(departed, replace(FULL, connections=4000)),
    "feed": feed,
    "pooled": scenario(pooled, replace(SMALL, ebbcache_flags="--buffer-memory 2m")),
}
