"""Turns results into the tables and charts of docs/performance.md."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import charts
from results import FLOOR, OURS, REFERENCE, Results, Row, table

Tables = dict[str, list[Row]]


def arrange(results: Results, layout: Mapping[str, Iterable[str]]) -> Tables:
    """`layout` has the measures of each table."""
    tables = {
        name: [row for measure in measures for row in results.get(measure, [])]
        for name, measures in layout.items()
    }
    return {name: rows for name, rows in tables.items() if rows}


def markdown(tables: Tables) -> str:
    return "\n".join(f"## {name}\n\n{table(rows)}" for name, rows in tables.items())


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


def fill_in(tables: Tables, page: Path) -> None:
    """Puts each table after its `<!-- table: NAME -->` line, in place of the one that is there."""
    text = page.read_text()
    for name, rows in tables.items():
        mark = f"<!-- table: {name} -->\n"
        before, found, after = text.partition(mark)
        if not found:
            raise SystemExit(f"compare: {page} has no line {mark.strip()}")
        text = before + mark + table(rows) + re.sub(r"\A(\|.*\n)*", "", after)
    page.write_text(text)
    draw(tables, page.parent)
