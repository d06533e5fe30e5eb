"""Runs the measures, and writes Markdown tables and SVG charts."""

import argparse
import os
import resource
import shlex
import signal
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import capacity
import crowds
import handover
import link
import promises
import publish
import results
import slow_clients
import speed
import sweep
import tail
import turns
from harness import Failed, Harness, Measure
from paced import WrongValue
from results import FLOOR, OURS, REFERENCE, Results
from servers import Contender, Kind

PAGE = Path(__file__).resolve().parents[2] / "docs" / "performance.md"
TABLES: dict[str, dict[str, Measure]] = {
    "workloads": speed.WORKLOADS,
    "throughput": speed.THROUGHPUT,
    "many-keys": {"many-keys": speed.many_keys},
    "memtier": {"memtier": speed.memtier},
    "large-values": speed.LARGE_VALUES,
    "appends": {"appends": speed.appends},
    "slow-clients": slow_clients.SLOW_CLIENTS,
    "stalled": {"stalled": slow_clients.stalled},
    "crowds": crowds.CROWDS,
    "link": {"link": link.timed},
    "sweep": {"sweep": sweep.sweep},
    "tail": tail.TAIL,
    "round-trips": tail.ROUND_TRIPS,
    "turns": turns.TURNS,
    "density": {"density": capacity.density},
    "kept": promises.KEPT,
    "reserve-cost": {"reserve-cost": promises.reserve_cost},
    "let-go": promises.LET_GO,
    "traces": {"traces": capacity.traces},
    "misses": capacity.MISS_RATIOS,
    "connections": {
        "new-connections": speed.new_connections,
        "idle-connections": capacity.idle_connections,
    },
    "handover": handover.HANDOVER,
}
MEASURES = {name: measure for table in TABLES.values() for name, measure in table.items()}
MEASURES["link-check"] = link.check


def named(text: str) -> tuple[str, str]:
    name, equals, command = text.partition("=")
    if not (name and equals and command):
        raise argparse.ArgumentTypeError("expected NAME=COMMAND")
    return name, command


def parse_arguments() -> argparse.Namespace:
    listing = [
        f"  {name}" if name in table else f"  {name}: {' '.join(table)}"
        for name, table in TABLES.items()
    ]
    parser = argparse.ArgumentParser(
        prog="scripts/compare.sh",
        description="Compares ebbcache with `memcached -t 1` and other servers: each on one core,\n"
        "the load on another, in interleaved rounds.",
        epilog="tables, and their measures:\n"
        + "\n".join(listing)
        + "\nlink needs root. So does link-check, which runs its clients once and times nothing.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("measures", nargs="*", help="tables or single measures (all)")
    add("--short", action="store_true", help="few rounds and smaller sizes: seconds a measure")
    add("--rounds", type=int, help="(11, or 5 if short; slow measures take fewer)")
    add("--seconds", type=float, help="for each sample (0.3, or 0.2 if short)")
    add("--programs", type=Path, required=True, help="a folder of built programs; builds nothing")
    add("--ebbcache", metavar="PROGRAM", help="the server under test, if not the one built")
    add("--flags", default="", help="more flags for it, as in --flags=-L")
    several: dict[str, Any] = {
        "action": "append",
        "default": [],
        "type": named,
        "metavar": "NAME=COMMAND",
    }
    add("--build", **several, help="another build of ebbcache, with any flags")
    add("--memcached", metavar="PROGRAM", default="memcached", help="(from the PATH)")
    add("--pogocache", metavar="PROGRAM")
    add("--redis", metavar="PROGRAM", help="redis-server or valkey-server")
    add("--server", **several, help="any other; {port} and {memory} in MB are filled in")
    add("--only", metavar="NAME,...", help="run only these servers")
    add("--trace", action="append", default=[], type=Path, help="32-bit keys or .csv; may be .xz")
    add("--out", type=Path, default=Path("target/compare"), help="(target/compare)")
    add("--keep", action="store_true", help="keep the last results of the measures not named")
    add("--docs", action="store_true", help="put the tables and charts in docs/performance.md")
    arguments = parser.parse_intermixed_args()
    if unknown := set(arguments.measures) - set(MEASURES) - set(TABLES):
        parser.error(f"unknown measure {unknown.pop()}")
    if any("{port}" not in command for _, command in arguments.server):
        parser.error("--server needs {port} in its command")
    return arguments


def contenders(arguments: argparse.Namespace) -> list[Contender]:
    def quoted(program: object) -> str:
        return shlex.quote(str(program))

    ours = quoted(arguments.ebbcache or arguments.programs / "ebbcache")
    everyone = [
        Contender(OURS, Kind.EBBCACHE, f"{ours} {arguments.flags}"),
        *(Contender(name, Kind.EBBCACHE, command) for name, command in arguments.build),
        Contender(REFERENCE, Kind.MEMCACHED, quoted(arguments.memcached)),
        *(Contender(name, Kind.OTHER, command) for name, command in arguments.server),
        Contender(FLOOR, Kind.FLOOR, quoted(arguments.programs / "examples" / "floor")),
    ]
    if arguments.pogocache:
        everyone.append(Contender("pogocache", Kind.POGOCACHE, quoted(arguments.pogocache)))
    if arguments.redis:
        name = "Valkey" if "valkey" in Path(arguments.redis).name else "Redis"
        everyone.append(Contender(name, Kind.REDIS, quoted(arguments.redis)))
    names = [contender.name for contender in everyone]
    chosen = arguments.only.split(",") if arguments.only else names
    if len(set(names)) < len(names) or set(chosen) - set(names):
        sys.exit(f"compare: names must differ, and --only choose among them: {', '.join(names)}")
    return [contender for contender in everyone if contender.name in chosen]


def run(harness: Harness, names: list[str], found: Results, saved: Path) -> list[str]:
    """Returns the measures that failed. One that fails costs no other its result."""
    failed = []
    for name in names:
        print(f"measuring {name}", file=sys.stderr)
        harness.rows, harness.left_out, start = {}, set(), time.monotonic()
        try:
            MEASURES[name](harness)
            found[name] = list(harness.rows.values())
        except (Failed, WrongValue, OSError) as cause:
            print(f"  FAILED: {cause}", file=sys.stderr)
            harness.stop_kept()
            found.pop(name, None)
            failed.append(name)
        results.save(found, saved)
        print(f"  {time.monotonic() - start:.0f} s", file=sys.stderr)
    return failed


def main() -> None:
    arguments = parse_arguments()
    # So that the servers are stopped on the way out.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2 and arguments.measures != ["link-check"]:
        sys.exit("compare: two cores are needed")
    os.sched_setaffinity(0, {cores[0]})
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    arguments.out.mkdir(parents=True, exist_ok=True)
    saved = arguments.out / "results.json"
    found = results.load(saved) if arguments.keep else {}
    chosen = arguments.measures or ([] if arguments.keep else TABLES)
    names = [name for choice in chosen for name in TABLES.get(choice, [choice])]
    if os.geteuid() != 0 and "link" in names and not arguments.measures:
        print("left out link, which needs root", file=sys.stderr)
        names.remove("link")
    with tempfile.TemporaryDirectory() as scratch:
        harness = Harness(
            bench=arguments.programs / "ebbcache-bench",
            contenders=contenders(arguments),
            rounds=arguments.rounds or (5 if arguments.short else 11),
            seconds=arguments.seconds or (0.2 if arguments.short else 0.3),
            is_short=arguments.short,
            server_core=cores[-1],
            traces=arguments.trace,
            scratch=Path(scratch),
            out=arguments.out,
        )
        try:
            failed = run(harness, names, found, saved)
        finally:
            harness.stop_kept()
            # Also when it is interrupted, for what was measured by then.
            tables = publish.arrange(found, TABLES)
            print(publish.markdown(tables))
    (arguments.out / "tables.md").write_text(publish.markdown(tables))
    publish.draw(tables, arguments.out)
    if arguments.docs:
        publish.fill_in(tables, PAGE, arguments.out)
    print("× is how many times better ebbcache is. † The generator was the limit in most rounds.")
    print(f"The tables and charts are in {arguments.out}", file=sys.stderr)
    if failed:
        sys.exit(f"compare: these failed: {' '.join(failed)}")


if __name__ == "__main__":
    main()
