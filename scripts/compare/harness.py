"""Runs servers on one core and load on another, and keeps the samples."""

import json
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from results import OURS, Row, Unit
from servers import Contender, Kind, Server, Setup, Unsupported

Report = dict[str, Any]
T = TypeVar("T")


def rotated(things: list[T], round_number: int) -> list[T]:
    """Another goes first in each round."""
    first = round_number % max(len(things), 1)
    return things[first:] + things[:first]


class Failed(Exception):
    """A measure went wrong, so that it has no result."""


@dataclass
class Harness:
    bench: Path
    contenders: list[Contender]
    rounds: int
    seconds: float
    is_short: bool
    server_core: int
    traces: list[Path]
    scratch: Path
    out: Path
    # Of the measure that is running.
    rows: dict[str, Row] = field(default_factory=dict)
    left_out: set[str] = field(default_factory=set)
    # The servers of the last call of `servers`.
    kept: list[Server] = field(default_factory=list)

    def scaled(self, full: T, short: T) -> T:
        return short if self.is_short else full

    @contextmanager
    def unless_unsupported(self, name: str) -> Iterator[None]:
        try:
            yield
        except Unsupported as cause:
            if name == OURS:
                raise Failed(f"{name}: {cause}") from cause
            self.left_out.add(name)
            print(f"  left out {name}: {str(cause).strip()}", file=sys.stderr)

    def start(self, contender: Contender, setup: Setup) -> Server:
        server = Server(contender, setup, self.scratch, self.server_core)
        try:
            server.await_start()
            if setup.fill:
                self.fill(server, setup.fill)
        except BaseException:
            server.stop()
            raise
        return server

    @contextmanager
    def started(self, contender: Contender, setup: Setup) -> Iterator[Server]:
        server = self.start(contender, setup)
        try:
            yield server
        finally:
            server.stop()

    def taking_part(self, setup: Setup) -> list[Contender]:
        return [c for c in self.contenders if c.kind in setup.kinds and c.name not in self.left_out]

    def servers(self, setup: Setup) -> list[Server]:
        """All at once, to take turns. The next measure gets them too, if its setup is the same."""
        if not self.kept or self.kept[0].setup != setup:
            self.stop_kept()
            for contender in self.taking_part(setup):
                with self.unless_unsupported(contender.name):
                    self.kept.append(self.start(contender, setup))
        return list(self.kept)

    def stop_kept(self) -> None:
        while self.kept:
            self.kept.pop().stop()

    def in_turns(
        self, servers: list[Server], sample: Callable[[Server, int], None], most_rounds: int = 0
    ) -> None:
        """`sample` also gets the number of the round."""
        for number in range(min(self.rounds, most_rounds or self.rounds)):
            for server in rotated(servers, number):
                if server.name not in self.left_out:
                    with self.unless_unsupported(server.name):
                        sample(server, number)

    def on_new_servers(
        self, setup: Setup, sample: Callable[[Server], None], most_rounds: int = 1
    ) -> None:
        """One at a time, each started for its sample."""
        self.stop_kept()
        for number in range(self.scaled(min(self.rounds, most_rounds), 1)):
            for contender in rotated(self.taking_part(setup), number):
                with self.unless_unsupported(contender.name), self.started(contender, setup) as new:
                    sample(new)

    def fill(self, server: Server, flags: str) -> None:
        """`flags` begin with `-k N`, and each of those keys is stored once."""
        count = flags.split()[1]
        self.load(server, f"-c 8 -d 32 {flags} -n {count} -g 0 --distribution sequential")

    def run_bench(
        self, server: Server, flags: str, stdin: bytes = b""
    ) -> tuple[Report, subprocess.CompletedProcess[bytes]]:
        command = [str(self.bench), "--json", *server.bench_flags(), *flags.split()]
        done = subprocess.run(command, input=stdin, capture_output=True, check=False)
        return json.loads(done.stdout or "{}"), done

    def load(self, server: Server, flags: str, stdin: bytes = b"") -> Report:
        report, done = self.run_bench(server, flags, stdin)
        is_ours = server.kind is Kind.EBBCACHE
        # memcached refuses a few sets when its LRU thread falls behind. That is part of its result.
        is_tolerable = done.returncode == 1 and not is_ours and not report["wrong_values"]
        if done.returncode == 0 or (is_tolerable and report["errors"] < report["requests"] / 20):
            return report
        problem = f"{flags}: {report.get('first_problem') or done.stderr.decode().strip()}"
        if is_ours or report.get("wrong_values"):
            raise Failed(f"{server.name}, {problem}")
        raise Unsupported(problem)

    def record(self, title: str, unit: Unit, server: Server, value: float) -> Row:
        row = self.rows.setdefault(title, Row(title, unit))
        row.samples.setdefault(server.name, []).append(value)
        return row


Measure = Callable[[Harness], None]
