"""Runs the measures, and writes a Markdown table and SVG charts."""

import argparse
import os
import shlex
import signal
import sys
from pathlib import Path
from statistics import median

import charts
from harness import FLOOR, OURS, REFERENCE, Harness, Row
from measures import CPU, MEASURES, PERCENTILES


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="scripts/compare.sh",
        description="Compares ebbcache with `memcached -t 1` and any other servers: each on one "
        "core, the load on another, in interleaved rounds.",
    )
    parser.add_argument("measures", nargs="*", help=f"some of: {', '.join(MEASURES)} (all)")
    parser.add_argument("--programs", type=Path, required=True, help=argparse.SUPPRESS)
    parser.add_argument("--memcached", default="memcached", help="its program (from PATH)")
    parser.add_argument(
        "--server",
        action="append",
        default=[],
        metavar="NAME=COMMAND",
        help="another server; {port} and {memory}, in megabytes, are filled in",
    )
    parser.add_argument("--flags", default="", help="more flags for ebbcache, as in --flags=-L")
    parser.add_argument(
        "--trace", action="append", default=[], type=Path, help="32-bit big-endian keys, or .xz"
    )
    parser.add_argument("--rounds", type=int, default=21, help="(21; at most 4 for slow measures)")
    parser.add_argument("--seconds", type=float, default=0.5, help="for each sample (0.5)")
    parser.add_argument("--out", type=Path, default=Path("target/compare"), help="(target/compare)")
    arguments = parser.parse_args()
    if unknown := set(arguments.measures) - set(MEASURES):
        parser.error(f"unknown measure {unknown.pop()}")
    if any("=" not in server or "{port}" not in server for server in arguments.server):
        parser.error("--server takes NAME=COMMAND, with {port} in the command")
    return arguments


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def cell(row: Row, name: str) -> str:
    samples = row.samples.get(name, [])
    if not samples:
        return ""
    spread = f" ({figure(min(samples))}–{figure(max(samples))})" if len(samples) > 1 else ""
    mark = " †" if 2 * row.generator_bound[name] > len(samples) else ""
    return figure(median(samples)) + spread + mark


def ratio(row: Row, name: str, to: str) -> float | None:
    """The median of the rounds' own ratios, which cancels slow drifts of the machine."""
    pairs = zip(row.samples.get(name, []), row.samples.get(to, []), strict=False)
    ratios = [value / other for value, other in pairs if other > 0]
    return median(ratios) if ratios else None


def table(harness: Harness) -> str:
    names = list(harness.commands)
    peers = [name for name in names if name != OURS]
    heads = ["measure", "unit", *names, *(f"÷ {peer}" for peer in peers)]
    lines = [heads, ["---"] * len(heads)]
    for title, row in harness.rows.items():
        ratios = [ratio(row, OURS, peer) for peer in peers]
        cells = [cell(row, name) for name in names]
        cells += ["" if value is None else f"{value:.2f}" for value in ratios]
        lines.append([title, row.unit, *cells])
    legend = (
        "Medians, with the least and most of the rounds. ÷ is ebbcache's figure over the other's,\n"
        "as the median of the rounds' ratios. † The generator was the limit in most rounds."
    )
    return "".join(f"| {' | '.join(line)} |\n" for line in lines) + f"\n{legend}\n"


def draw(harness: Harness, out: Path) -> None:
    names = [name for name in harness.commands if name != FLOOR]
    groups = {
        title: {name: speed for name in names if (speed := ratio(row, REFERENCE, name))}
        for title, row in harness.rows.items()
        if row.unit == CPU and not title.startswith(("depth 32,", "depth 16,"))
    }
    if groups:
        title = "Requests per server CPU second, as a multiple of memcached's"
        (out / "throughput.svg").write_text(charts.bars(title, names, groups))
    rows = [row for title, row in harness.rows.items() if title.startswith("fixed rate")]
    if rows:
        series = {name: [median(row.samples[name]) for row in rows] for name in names}
        title = "Latency at a fixed rate of half memcached's peak (lower is better)"
        (out / "latency.svg").write_text(charts.lines(title, PERCENTILES, series))


def main() -> None:
    arguments = parse_arguments()
    # So that the servers are stopped on the way out.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        sys.exit("compare: two cores are needed")
    programs, memcached = shlex.quote(str(arguments.programs)), shlex.quote(arguments.memcached)
    as_root = "-u root" if os.geteuid() == 0 else ""
    commands = {
        OURS: f"{programs}/ebbcache -p {{port}} -m {{memory}} {arguments.flags}",
        REFERENCE: f"{memcached} -t 1 -l 127.0.0.1 -p {{port}} -m {{memory}} {as_root}",
        **dict(server.split("=", 1) for server in arguments.server),
        FLOOR: f"{programs}/examples/floor {{port}}",
    }
    harness = Harness(
        arguments.programs,
        commands,
        arguments.rounds,
        arguments.seconds,
        (cores[-1], cores[0]),
        arguments.trace,
    )
    harness.pin_load()
    for name in arguments.measures or MEASURES:
        print(f"measuring {name}", file=sys.stderr)
        MEASURES[name](harness)
    arguments.out.mkdir(parents=True, exist_ok=True)
    (arguments.out / "table.md").write_text(table(harness))
    draw(harness, arguments.out)
    print(table(harness))
    print(f"The table and charts are in {arguments.out}", file=sys.stderr)


if __name__ == "__main__":
    main()
