"""What clients that are slow, pause, stall or move bulk do to others, and what is done to them."""

import asyncio
import selectors
import signal
import socket
import statistics
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterable
from contextlib import ExitStack, asynccontextmanager, suppress
from dataclasses import replace
from functools import partial

from harness import Failed, Harness, Measure
from paced import Client, Pace, connected, set_request, value_of
from probe import SO_TIMESTAMPNS, receive_stamped
from results import COUNT, MIB, MILLISECONDS, Unit
from servers import ALIKE, Server, Setup

MB = 1_000_000
ROOMY = Setup(ALIKE)

Job = Callable[[Client], Awaitable[object]]
Scenario = Callable[[Harness, Server], Coroutine[None, None, None]]


def scenario(run: Scenario, setup: Setup = ROOMY) -> Measure:
    return lambda harness: harness.on_new_servers(
        setup, lambda server: asyncio.run(run(harness, server))
    )


async def fails(server: Server, job: Job, seconds: float = 60, *, is_distant: bool = False) -> bool:
    """Runs it on a new connection. A timeout, an error reply or a hang-up is a failure."""
    try:
        async with asyncio.timeout(seconds), connected(server.port, is_distant=is_distant) as peer:
            await job(peer)
    except OSError:
        return True
    return False


async def failures(server: Server, jobs: Iterable[Job]) -> int:
    return sum(await asyncio.gather(*(fails(server, job, is_distant=True) for job in jobs)))


async def milliseconds(server: Server, job: Job) -> float:
    async with connected(server.port) as client:
        start = time.perf_counter()
        await job(client)
        return (time.perf_counter() - start) * 1e3


async def store(server: Server, keys: Iterable[bytes], size: int) -> None:
    async with connected(server.port) as client:
        for key in keys:
            await client.set(key, size)


def setting(key: bytes, size: int, pace: Pace | None = None) -> Job:
    return lambda client: client.set(key, size, pace)


def getting(keys: list[bytes], pace: Pace | None = None) -> Job:
    async def job(client: Client) -> None:
        if len(await client.get(keys, pace)) < len(set(keys)):
            raise Failed("a key that was just stored is missing")

    return job


@asynccontextmanager
async def sixty_uploads(server: Server) -> AsyncIterator[asyncio.Task[int]]:
    """Of 1 MB at 200 KB/s. The task gives how many failed."""
    jobs = [setting(b"upload:%d" % number, MB, Pace(200_000)) for number in range(60)]
    uploads = asyncio.create_task(failures(server, jobs))
    await asyncio.sleep(1)
    yield uploads
    await uploads


async def write_order(harness: Harness, server: Server) -> None:
    async with connected(server.port) as later:
        async with sixty_uploads(server):
            timeouts = [await fails(server, setting(key, 900_000), 0.2) for key in (b"a", b"b")]
            await later.set(b"a", 3)
            await later.ask(b"delete b\r\n")
        await asyncio.sleep(0.3)
        sizes = await later.get([b"a", b"b"])
    title = "beside 60 slow uploads: of 2 sets of 900 KB, not answered in 200 ms"
    harness.record(title, COUNT, server, sum(timeouts))
    undone = (sizes.get(b"a") != 3) + (b"b" in sizes)
    harness.record("a later set and a later delete, undone by those", COUNT, server, undone)


async def long_get(harness: Harness, server: Server) -> None:
    keys = [b"a-key-of-the-usual-length:%014d" % number for number in range(1000)]
    await store(server, keys, 10)

    async def job(client: Client) -> None:
        # Parsed afterwards, or this script's own time would be most of the figure.
        await client.send(b"get %s\r\n" % b" ".join(keys))
        while not client.held.endswith(b"END\r\n"):
            await client.receive(Pace())
        if client.held.count(b"VALUE ") != len(keys):
            raise Failed("a key that was just stored is missing")

    async with sixty_uploads(server):
        worst = max([await milliseconds(server, job) for _ in range(5)])
    harness.record("beside 60 slow uploads: a get of 1,000 keys", MILLISECONDS, server, worst)


async def reconnecting(harness: Harness, server: Server) -> None:
    async def work(key: bytes, end: float) -> int:
        failed = 0
        while (start := time.monotonic()) < end:
            failed += await fails(server, setting(key, 100_000), 0.1)
            await asyncio.sleep(start + 0.1 - time.monotonic())
        return failed

    async with sixty_uploads(server):
        end = time.monotonic() + 3.5
        failed = sum(await asyncio.gather(*(work(b"worker:%d" % n, end) for n in range(20))))
        shut_out = await failures(server, [setting(b"new", 10)] * 50)
    title = "beside 60 slow uploads, `-c 400`: failed sets of 20 workers with a 100 ms timeout"
    harness.record(title, COUNT, server, failed)
    harness.record("then, of 50 new clients, shut out", COUNT, server, shut_out)


async def slow_readers(harness: Harness, server: Server) -> None:
    await store(server, [b"huge"], 120 * MB)
    await store(server, [b"medium"], 100_000)
    readers = [getting([b"huge"], Pace(20 * MB)) for _ in range(3)]
    reading = asyncio.create_task(failures(server, readers))
    await asyncio.sleep(1)

    async def worst(title: str, job: Job) -> None:
        longest = max([await milliseconds(server, job) for _ in range(5)])
        harness.record(f"beside 3 slow readers of 120 MB: {title}", MILLISECONDS, server, longest)

    await asyncio.gather(
        worst("a set of 10 KB", setting(b"small", 10_000)),
        worst("a get of 100 KB", getting([b"medium"])),
    )
    harness.record("of those readers, dropped", COUNT, server, await reading)


async def pausing(harness: Harness, server: Server) -> None:
    def halfway(size: int) -> Pace:
        return Pace(stop_after_bytes=size // 2, pause_seconds=1.5)

    keys = [b"paused:%d" % number for number in range(20)]
    dropped = await failures(server, [setting(key, MB, halfway(MB)) for key in keys * 5])
    harness.record("of 100 that pause 1.5 s in a set of 1 MB, dropped", COUNT, server, dropped)
    await store(server, keys, MB)
    dropped = await failures(server, [getting(keys, halfway(20 * MB)) for _ in range(100)])
    harness.record("of 100 that pause 1.5 s in a reply of 20 MB, dropped", COUNT, server, dropped)


async def stop_for(server: Server, seconds: float) -> None:
    server.process.send_signal(signal.SIGSTOP)
    await asyncio.sleep(seconds)
    server.process.send_signal(signal.SIGCONT)


async def stopped_under_uploads(harness: Harness, server: Server) -> None:
    async with sixty_uploads(server) as uploads:
        # With a set that waits for the server, as under a real load.
        waiting = asyncio.create_task(fails(server, setting(b"waiting", MB)))
        await asyncio.sleep(0.2)
        await stop_for(server, 1)
        dropped = await uploads + await waiting
    harness.record("the server is stopped for 1 s: of 61 uploads, dropped", COUNT, server, dropped)


async def stopped_with_idle_timeout(harness: Harness, server: Server) -> None:
    end = time.monotonic() + 4.5

    async def keep_busy(client: Client) -> None:
        while time.monotonic() < end:
            await client.get([b"k"])
            await asyncio.sleep(0.1)

    clients = asyncio.create_task(failures(server, [keep_busy] * 60))
    await asyncio.sleep(0.55)
    await stop_for(server, 3)
    title = "the server is stopped for 3 s, `idle_timeout=2`: of 60 busy clients, dropped"
    harness.record(title, COUNT, server, await clients)


def beside_bulk(verb: str, read_bytes: int, receive_flags: int, harness: Harness) -> None:
    """Clients that read are the limit, and with clients that discard, the server is. The kernel
    times the small get's reply, so that this script's own work is not in the figure."""
    keys = [b"key:%016d" % number for number in range(50)]
    request = b"get %s\r\n" % b" ".join(keys)
    reply_bytes = sum(len(b"VALUE %s 0 %d\r\n" % (key, MB)) + MB + 2 for key in keys) + 5
    seconds, nowhere = harness.scaled(2.5, 1.5), bytearray(read_bytes)

    def sample(server: Server) -> None:
        with ExitStack() as stack:
            selector = stack.enter_context(selectors.DefaultSelector())
            probe, *bulk = [stack.enter_context(server.connect()) for _ in range(101)]
            probe.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
            owed = dict.fromkeys(bulk, 0)
            for peer in probe, *bulk:
                selector.register(peer, selectors.EVENT_READ, peer)

            def drain(peer: socket.socket) -> int:
                count = peer.recv_into(nowhere, 0, receive_flags) if owed[peer] else 0
                if owed[peer] and not count:
                    raise Failed(f"{server.name} dropped a client that was reading")
                owed[peer] -= count
                if not owed[peer]:
                    peer.sendall(request)
                    owed[peer] = reply_bytes
                return count

            moved = sum(map(drain, bulk))
            waits: list[float] = []
            start, asked_at, answered_at = time.time(), 0.0, time.time() + 0.5
            while time.time() < start + seconds or not waits:
                if asked_at < answered_at < time.time() - 0.002:
                    asked_at = time.time()
                    probe.sendall(b"get small\r\n")
                for ready, _ in selector.select(0.002):
                    if ready.data is not probe:
                        moved += drain(ready.data)
                        continue
                    answered_at = receive_stamped(probe)[1]
                    waits.append((answered_at - asked_at) * 1e3)
            rate = moved / MB / (time.time() - start)
        title = f"beside 100 clients that {verb} 50 values of 1 MB: a small get, median"
        harness.record(title, MILLISECONDS, server, statistics.median(waits))
        harness.record("its p99", MILLISECONDS, server, sorted(waits)[len(waits) * 99 // 100])
        harness.record("the bulk", Unit("MB a second", "higher"), server, rate)

    harness.on_new_servers(replace(ROOMY, fill=f"-k 50 -v {MB} -d 1"), sample, most_rounds=3)


LARGE_KEYS = [b"large:%d" % number for number in range(30)]
# What the stalled client of each number sends. It reads nothing.
STALLS: dict[str, Callable[[int], bytes]] = {
    "after the header of a 1 MB set": lambda n: b"set stalled:%d 0 0 %d\r\n" % (n, MB),
    "near the end of that set": lambda n: set_request(b"stalled", value_of(b"stalled", MB))[:-9999],
    "in a reply of 5 MB": lambda n: b"get %s\r\n" % b" ".join((LARGE_KEYS * 2)[n % 30 :][:5]),
    "in a `get` line of 200 KB": lambda n: b"get" + b" %s" % (b"k" * 99) * 2000,
    "in a pipeline of 200 KB": lambda n: b"get medium\r\n" * 17_000,
}


async def stalled_in(place: str, harness: Harness, server: Server) -> None:
    async def stall(number: int, client: Client) -> None:
        await client.send(STALLS[place](number))
        await asyncio.Future()

    await store(server, [b"medium"], 1000)
    with suppress(OSError):
        await store(server, LARGE_KEYS, MB)
    crowd = asyncio.create_task(failures(server, [partial(stall, n) for n in range(600)]))
    await asyncio.sleep(1)
    failed = 0
    # The large sets replace what the stalled readers are being sent.
    for key in LARGE_KEYS[:10]:
        for job in setting(b"small", 100), setting(key, MB), partial(Client.get, keys=[key]):
            failed += await fails(server, job, 2)
    crowd.cancel()
    peak = server.memory_mib("VmHWM")
    harness.record(f"600 clients stall {place}: peak resident memory", MIB, server, peak)
    harness.record(f"{place}: of 30 requests of others, failed", COUNT, server, failed)


def stalled(harness: Harness) -> None:
    full = Setup(ALIKE, megabytes=64, fill=f"-k 80 -v {MB} -d 1 -c 1")
    for place in STALLS:
        scenario(partial(stalled_in, place), full)(harness)


SLOW_CLIENTS: dict[str, Measure] = {
    "write-order": scenario(write_order),
    "long-get": scenario(long_get),
    "reconnecting": scenario(reconnecting, replace(ROOMY, connections=400)),
    "slow-readers": scenario(slow_readers, replace(ROOMY, flags="-I 128m")),
    "pausing": scenario(pausing),
    "stopped": scenario(stopped_under_uploads),
    "stopped-idle": scenario(stopped_with_idle_timeout, replace(ROOMY, flags="-o idle_timeout=2")),
    "beside-bulk": partial(beside_bulk, "read", 64 * 1024, 0),
    "beside-saturating-bulk": partial(beside_bulk, "discard", 4 * MB, socket.MSG_TRUNC),
}
