"""The samples of a comparison, and the Markdown tables that they make."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import median
from typing import Literal

OURS = "ebbcache"
REFERENCE = "memcached"
FLOOR = "floor"


@dataclass(frozen=True)
class Unit:
    name: str
    # None where a ratio would say nothing.
    better: Literal["lower", "higher"] | None = "lower"


CPU = Unit("µs of server CPU a request")
MICROSECONDS = Unit("µs")
MILLISECONDS = Unit("ms")
COUNT = Unit("count", None)
TIMES = Unit("times", None)
MIB = Unit("MiB")


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.4g}" if value >= 10 else f"{value:.3g}"


def times(lead: float | None) -> str:
    return "" if lead is None else f"{lead:.2f}" if 0.1 <= lead < 10 else figure(lead)


@dataclass
class Row:
    title: str
    unit: Unit
    samples: dict[str, list[float]] = field(default_factory=dict)
    # For each server, the rounds in which the generator was the limit.
    generator_bound: dict[str, int] = field(default_factory=dict)
    # For each server, the requests that it cut off or refused in all rounds.
    failures: dict[str, int] = field(default_factory=dict)

    def note_failures(self, name: str, count: int) -> None:
        self.failures[name] = self.failures.get(name, 0) + count

    def note_limit(self, name: str, *, is_generator: bool) -> None:
        self.generator_bound[name] = self.generator_bound.get(name, 0) + is_generator

    def cell(self, name: str, *, with_range: bool) -> str:
        samples = self.samples.get(name, [])
        if not samples:
            return ""
        least, most = figure(min(samples)), figure(max(samples))
        spread = f" ({least}–{most})" if with_range and least != most else ""
        mark = " †" if 2 * self.generator_bound.get(name, 0) > len(samples) else ""
        failed = f", **{self.failures[name]:,} failed**" if self.failures.get(name) else ""
        return figure(median(samples)) + spread + mark + failed

    def lead(self, name: str, over: str) -> float | None:
        """How many times better, as the median of the rounds' ratios, which cancels slow drifts."""
        if self.unit.better is None:
            return None
        above, below = (name, over) if self.unit.better == "higher" else (over, name)
        pairs = zip(self.samples.get(above, []), self.samples.get(below, []), strict=False)
        ratios = [value / other for value, other in pairs if value > 0 and other > 0]
        return median(ratios) if ratios else None


def table(rows: list[Row], *, with_ranges: bool) -> str:
    seen = dict.fromkeys(name for row in rows for name in row.samples)
    names = sorted(seen, key=lambda name: (name != OURS, name != REFERENCE, name == FLOOR, name))
    peers = [name for name in names if any(row.lead(OURS, name) for row in rows) and name != OURS]
    has_one_unit = len({row.unit for row in rows}) == 1
    heads = [rows[0].unit.name] if has_one_unit else ["measure", "unit"]
    heads += [*names, *(f"× {peer}" for peer in peers)]
    lines = [heads, ["---"] * len(heads)]
    for row in rows:
        cells = [row.title] if has_one_unit else [row.title, row.unit.name]
        cells += [row.cell(name, with_range=with_ranges) for name in names]
        cells += [times(row.lead(OURS, peer)) for peer in peers]
        lines.append(cells)
    return grid(lines)


def grid(lines: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


# The rows of each measure, by its name.
Results = dict[str, list[Row]]


def save(results: Results, path: Path) -> None:
    path.write_text(json.dumps({name: list(map(asdict, rows)) for name, rows in results.items()}))


def load(path: Path) -> Results:
    return {
        name: [Row(**row | {"unit": Unit(**row["unit"])}) for row in rows]
        for name, rows in json.loads(path.read_text()).items()
    }
