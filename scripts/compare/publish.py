"""Turns results into the tables and charts of docs/performance.md."""

import re
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path

import charts
import sweep
from results import FLOOR, OURS, REFERENCE, Results, Row, grid, table, times

Tables = dict[str, list[Row]]

# The page's first table: what a reader is told, and the title of the row behind it.
SUMMARY = {
    "requests per CPU second, 100-byte values, one at a time": "depth 1",
    "the same, pipelined": "depth 32",
    "multigets of 24 keys": "multigets of 24 keys, 300 B",
    "pipelined sets into a full cache": "new keys into a full cache, depth 32",
    "sets of 1 MB": "set of 1 MB",
    "gets of 1 MB": "get of 1 MB",
    "items per MiB, 32-byte values": "32-byte values",
    "items per MiB, 300-byte values": "300-byte values",
    "misses on Twitter's trace, `-m 32`": "twitter-52, `-m 32`, requests",
}


def arrange(results: Results, layout: Mapping[str, Iterable[str]]) -> Tables:
    """`layout` has the measures of each table."""
    tables = {
        name: [row for measure in measures for row in results.get(measure, [])]
        for name, measures in layout.items()
    }
    return {name: rows for name, rows in tables.items() if rows}


def markdown(tables: Tables) -> str:
    return "\n".join(
        f"## {name}\n\n{table(rows, with_ranges=True)}" for name, rows in tables.items()
    )


def charted(rows: list[Row]) -> list[str]:
    names = {name for row in rows for name in row.samples} - {FLOOR}
    return sorted(names, key=lambda name: (name != OURS, name != REFERENCE, name))


def draw(tables: Tables, folder: Path) -> None:
    rows = [row for row in tables.get("workloads", []) if REFERENCE in row.samples]
    if rows:
        names = charted(rows)
        groups = {
            row.title: {name: lead for name in names if (lead := row.lead(name, REFERENCE))}
            for row in rows
        }
        title = "Requests per server CPU second, as a multiple of memcached's"
        (folder / "throughput.svg").write_text(charts.bars(title, names, groups))


def summary(tables: Tables) -> str | None:
    """None unless all its rows were measured."""
    # Of two with one title, the first counts.
    rows = {row.title: row for rows in reversed(tables.values()) for row in rows}
    if not rows.keys() >= set(SUMMARY.values()):
        return None
    peers = [name for name in charted([rows[title] for title in SUMMARY.values()]) if name != OURS]
    lines = [["how many times better than", *peers], ["---"] * (1 + len(peers))]
    for label, title in SUMMARY.items():
        lines.append([label, *(times(rows[title].lead(OURS, peer)) for peer in peers)])
    return grid(lines)


def fill_in(tables: Tables, page: Path, out: Path) -> None:
    """Puts each table after its `<!-- table: NAME -->` line, in place of the one that is there."""
    text = page.read_text()
    written = {name: table(rows, with_ranges=False) for name, rows in tables.items()}
    if first := summary(tables):
        written["summary"] = first
    if "sweep" in written:
        shutil.copy(out / sweep.CHART, page.parent)
        chart = f"![Latency against throughput]({sweep.CHART})\n"
        written["sweep"] += "" if f"({sweep.CHART})" in text else f"\n{chart}"
    for name, lines in written.items():
        mark = f"<!-- table: {name} -->\n"
        before, found, after = text.partition(mark)
        if not found:
            raise SystemExit(f"compare: {page} has no line {mark.strip()}")
        text = before + mark + lines + re.sub(r"\A(\|.*\n)*", "", after)
    page.write_text(text)
    draw(tables, page.parent)
