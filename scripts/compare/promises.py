"""What a server keeps, what it lets go, and whether its figures say so."""

import re
import time
from collections import defaultdict, deque
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from statistics import mean

from harness import Failed, Harness, Measure
from results import COUNT, TIMES, Unit
from servers import ALIKE, BUILDS, Server, Setup
from site_traffic import MARKER_BYTES, Site
from speed import MILLION, new_keys, sample_cost

GONE = Unit("% gone", None)
SHARE = Unit("%", None)
PAGES, PAGE_BYTES = 200_000, 700
SMALL = Setup(ALIKE, megabytes=64)


@dataclass(frozen=True)
class Use:
    """How an application writes an item, and later finds out whether it is still there."""

    first_misses: bool
    verb: bytes
    adds_again: bool
    size: int = MARKER_BYTES

    def begin(self, site: Site) -> bytes:
        key = site.new_key("marker")
        if self.first_misses:
            site.get([key])
        if not site.store([(self.verb, key, self.size)])[0]:
            raise Failed(f"a new key was refused: {key!r}")
        return key

    def is_gone(self, site: Site, key: bytes) -> bool:
        if self.adds_again:
            return site.store([(b"add", key, self.size)])[0]
        return not site.get([key])


USES = {
    "a lock": Use(first_misses=False, verb=b"add", adds_again=True),
    "a token": Use(first_misses=False, verb=b"set", adds_again=False),
    "a session": Use(first_misses=True, verb=b"set", adds_again=False, size=PAGE_BYTES),
}


def percent_gone(
    site: Site, trials: list[tuple[Use, float]], clock: Callable[[], int], gap: float, count: int
) -> list[float]:
    """A trial is a use and a wait. Each begins `count` times, `gap` apart, all by `clock`."""
    waiting: list[deque[tuple[float, bytes]]] = [deque() for _ in trials]
    gone, begun, start = [0] * len(trials), 0, clock()
    while begun < count or any(waiting):
        site.step()
        if begun < count and clock() >= start + begun * gap:
            begun += 1
            for (use, wait), queue in zip(trials, waiting, strict=True):
                queue.append((clock() + wait, use.begin(site)))
        for number, queue in enumerate(waiting):
            while queue and queue[0][0] <= clock():
                gone[number] += trials[number][0].is_gone(site, queue.popleft()[1])
    return [100 * each / count for each in gone]


def fresh(harness: Harness) -> None:
    limit = 32 << 20
    trials = {
        f"{name}, after {percent}% of `-m` was stored": (use, limit * percent / 100)
        for name, use in USES.items()
        for percent in (2, 10, 20)
    }

    def sample(server: Server) -> None:
        with server.connect() as peer:
            site = Site(peer, PAGES, PAGE_BYTES)
            site.run_until_stored(3 * limit)
            # Far apart, or a server could learn from the trials that such items are read.
            gone = percent_gone(
                site, list(trials.values()), lambda: site.stored_bytes, limit / 50, count=100
            )
        for title, percent in zip(trials, gone, strict=True):
            harness.record(title, GONE, server, percent)

    harness.on_new_servers(Setup(ALIKE, limit >> 20), sample)


def markers(harness: Harness) -> None:
    limit, purge = 16 << 20, Use(first_misses=False, verb=b"set", adds_again=True)

    def sample(server: Server) -> None:
        with server.connect() as peer:
            site = Site(peer, pages=4200, page_bytes=8000)
            site.run_until_stored(6 * limit)
            [gone] = percent_gone(site, [(purge, 800)], lambda: site.reads, gap=400, count=100)
        harness.record("a marker among pages of 8 KB, after 800 reads", GONE, server, gone)

    harness.on_new_servers(Setup(ALIKE, limit >> 20), sample)


def churn(harness: Harness) -> None:
    """Writes that take no room must not push other items out."""
    limit, size = 16 << 20, 1000
    later, batch = int(0.3 * limit / size), 50

    def rewrite(site: Site) -> None:
        sizes = [site.random.randrange(3500, 4500) for _ in range(batch)]
        site.store([(b"set", b"session:%d" % number, each) for number, each in enumerate(sizes)])

    def set_and_delete(site: Site) -> None:
        keys = [site.new_key("job") for _ in range(batch)]
        site.store([(b"set", key, 4000) for key in keys])
        site.exchange(b"".join(b"delete %s\r\n" % key for key in keys), lines=batch)

    def read_once(title: str, write: Callable[[Site], None], server: Server) -> None:
        with server.connect() as peer:
            site, waiting, found = Site(peer, pages=0, page_bytes=0), deque[list[bytes]](), []
            for _ in range(4 * limit // size // batch):
                waiting.append([site.new_key("item") for _ in range(batch)])
                site.store([(b"set", key, size) for key in waiting[-1]])
                write(site)
                if len(waiting) > later / batch:
                    found.append(len(site.get(waiting.popleft())))
        harness.record(title, GONE, server, 100 - 100 * sum(found) / (batch * len(found)))

    def locks(server: Server) -> None:
        def add(prefix: str, count: int, value_bytes: int) -> list[list[bytes]]:
            batches = [[site.new_key(prefix) for _ in range(batch)] for _ in range(count // batch)]
            for keys in batches:
                site.store([(b"add", key, value_bytes) for key in keys])
            return batches

        def rewrite_one(turnovers: float) -> None:
            for _ in range(int(turnovers * limit) >> 16):
                site.store([(b"set", b"page", 1 << 16)])

        with server.connect() as peer:
            site = Site(peer, pages=0, page_bytes=0)
            for keys in add("dead", 15_000, size):
                site.get(keys)
            rewrite_one(15.9)
            time.sleep(2)
            batches = add("lock", 200, MARKER_BYTES)
            rewrite_one(0.3)
            add("item", 1000, size)
            gone = 100 - 100 * sum(len(site.get(keys)) for keys in batches) / 200
        harness.record("a lock among dead items, while one key is rewritten", GONE, server, gone)

    setup = Setup(ALIKE, limit >> 20)
    for title, write in {
        "an item before its one read, while sessions are rewritten": rewrite,
        "the same, while keys are set and deleted": set_and_delete,
    }.items():
        harness.on_new_servers(setup, partial(read_once, title, write))
    harness.on_new_servers(setup, locks)


def large_among_tiny(harness: Harness) -> None:
    """A fifth of the bytes are in large values."""
    limit, large, tiny = 32 << 20, 500_000, 40_000

    def sample(server: Server) -> None:
        costs = []
        with server.connect() as peer:
            site = Site(peer, pages=0, page_bytes=0)
            for number in range(4 * limit // (5 * large)):
                harness.fill(server, f"-k {tiny} -v 10 --first-key {number * tiny}")
                before = server.cpu_seconds()
                site.store([(b"set", site.new_key("large"), large)])
                # A server may finish the work after its reply.
                time.sleep(0.02)
                costs.append(1000 * (server.cpu_seconds() - before))
        title = "a set of 500 KB into a full cache of 10-byte values"
        harness.record(title, Unit("ms of server CPU"), server, mean(costs[len(costs) // 2 :]))

    harness.on_new_servers(Setup(ALIKE, limit >> 20), sample)


def reserve(harness: Harness) -> None:
    limit = 32 << 20

    def sample(title: str, server: Server) -> None:
        with server.connect() as peer:
            site = Site(peer, PAGES, PAGE_BYTES)
            site.run_until_stored(limit)
            batches = [[site.new_key("session") for _ in range(100)] for _ in range(80)]
            for keys in batches:
                site.store([(b"set", key, PAGE_BYTES) for key in keys])
            site.run_until_stored(site.stored_bytes + 2 * limit)
            gone = 100 - sum(len(site.get(keys)) for keys in batches) / len(batches)
        harness.record(title, GONE, server, gone)

    title = "8,000 idle sessions, after twice `-m` was stored"
    harness.on_new_servers(Setup(ALIKE, limit >> 20), partial(sample, title))
    flag = "--reserve session:=25%"
    reserving = Setup(BUILDS, limit >> 20, ebbcache_flags=flag)
    harness.on_new_servers(reserving, partial(sample, f"the same, with `{flag}`"))


def reserve_cost(harness: Harness) -> None:
    plain = Setup(BUILDS, megabytes=64, fill=MILLION)
    # The keys that ebbcache-bench numbers from there have this prefix, and fill most of 25%.
    kept, prefix = "-k 100000 --first-key 100000000000", "key:00001"
    reserving = replace(plain, ebbcache_flags=f"--reserve {prefix}=25%")
    cases = {
        "a reserve that no key has": reserving,
        "a reserve that keeps other keys": replace(reserving, fill=kept),
        "a reserve that these keys overflow": replace(plain, ebbcache_flags="--reserve key:=25%"),
    }
    others: dict[str, dict[str, Server]] = defaultdict(dict)

    def sample(server: Server, number: int) -> None:
        flags = f"-d 32 {new_keys(number)}"
        base = sample_cost(harness, server, "new keys into a full cache, depth 32", flags, number)
        for case, other in others[server.name].items():
            report = harness.load(other, f"--no-prefill -t {harness.seconds} {flags}")
            cost = report["server_cpu_us_per_request"]
            harness.record(f"with {case}, over that", TIMES, server, cost / base)

    with ExitStack() as stack:
        servers = harness.servers(plain)
        for server in servers:
            with harness.unless_unsupported(server.name):
                for case, setup in cases.items():
                    other = stack.enter_context(harness.started(server.contender, setup))
                    if setup.fill == kept:
                        harness.fill(other, MILLION)
                    others[server.name][case] = other
        harness.in_turns(servers, sample)


def follows_use(harness: Harness) -> None:
    count, size, first = 1000, 200_000, 10_000_000
    # `u` asks that this does not count as a use.
    census = "".join(f"mg key:{first + number:016} u\r\n" for number in range(count)) + "mn"

    def sample(title: str, earlier: list[str], server: Server) -> None:
        for flags in earlier:
            harness.fill(server, flags)
            once = f"-n {flags.split()[1]} -g 100 --distribution sequential --no-prefill"
            harness.load(server, f"-c 8 -d 32 {flags} {once}")
        harness.fill(server, f"-k {count} -v {size} -d 1 --first-key {first}")
        if "HD" not in server.ask(census, b"MN\r\n"):
            raise Failed(f"{server.name} has none of the large values that were just stored")
        for millions in 1, 2:
            harness.fill(server, f"{MILLION} --first-key {first + millions * 1_000_000}")
            held = server.ask(census, b"MN\r\n").count("HD") * size / (SMALL.megabytes << 20)
            row = f"{title}, after {millions} million of 100 B"
            harness.record(row, Unit("% of `-m`", None), server, 100 * held)

    histories = {
        "unread values of 200 KB": [],
        "the same where earlier values were read": [
            "-k 1500000 -v 16",
            "-k 60000 -v 3000 --first-key 2000000",
        ],
    }
    for title, earlier in histories.items():
        harness.on_new_servers(SMALL, partial(sample, title, earlier))


def expiry(harness: Harness) -> None:
    """The sets are spread over a second, so that they meet every phase of a server's clock."""

    def sample(server: Server) -> None:
        with server.connect() as peer:
            site = Site(peer, pages=0, page_bytes=0)
            stored_at = {}
            for number in range(100):
                site.exchange(b"set brief:%d 0 1 1\r\nx\r\n" % number, lines=1)
                stored_at[b"brief:%d" % number] = time.monotonic()
                time.sleep(0.008)
            hits = dict.fromkeys([0.9, 1.0], 0)
            plan = [(at + wait, wait, key) for key, at in stored_at.items() for wait in hits]
            for due, wait, key in sorted(plan):
                time.sleep(max(0, due - time.monotonic()))
                hits[wait] += len(site.get([key]))
        for wait, count in hits.items():
            title = f"of 100 items with a TTL of 1 s, served after {wait:g} s"
            harness.record(title, COUNT, server, count)

    harness.on_new_servers(SMALL, sample)


def waste(harness: Harness) -> None:
    def sample(server: Server) -> None:
        stats = server.ask("stats slabs") + server.ask("stats items")

        def by_class(name: str) -> dict[str, int]:
            return {each: int(value) for each, value in re.findall(rf"(\d+):{name} (\d+)", stats)}

        sizes, requested = by_class("chunk_size"), by_class("mem_requested")
        # One class must not make up for another.
        wasted = sum(
            max(0, count * sizes[each] - requested.get(each, 0))
            for each, count in by_class("total_chunks").items()
        )
        title = "waste by `stats slabs`, after 1,200 values of 40 KB"
        harness.record(title, SHARE, server, 100 * wasted / server.stat("total_malloced", "slabs"))

    harness.on_new_servers(replace(SMALL, fill="-k 1200 -v 40000 -d 1"), sample)


KEPT: dict[str, Measure] = {"fresh": fresh, "markers": markers, "churn": churn, "reserve": reserve}
LET_GO: dict[str, Measure] = {
    "follows-use": follows_use,
    "large-among-tiny": large_among_tiny,
    "expiry": expiry,
    "waste": waste,
}
