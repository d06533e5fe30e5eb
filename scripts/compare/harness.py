"""Starts servers on one core and load on another, and keeps the samples."""

import json
import os
import shlex
import socket
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

OURS = "ebbcache"
REFERENCE = "memcached"
FLOOR = "floor"

Report = dict[str, Any]
T = TypeVar("T")


def rotated(servers: list[T], round_number: int) -> list[T]:
    """Another server goes first in each round."""
    first = round_number % len(servers)
    return servers[first:] + servers[:first]


class Unsupported(Exception):
    """A server could not run a load."""


@dataclass
class Server:
    name: str
    process: "subprocess.Popen[bytes]"
    port: int

    def connect(self) -> socket.socket:
        return socket.create_connection(("127.0.0.1", self.port), timeout=120)

    def ask(self, command: str, ending: bytes = b"END\r\n") -> str:
        """Returns the last 64 KiB of the reply."""
        with self.connect() as peer:
            peer.sendall(command.encode() + b"\r\n")
            tail = b""
            while not tail.endswith(ending):
                chunk = peer.recv(1 << 20)
                if not chunk or chunk.startswith(b"ERROR"):
                    raise Unsupported(command)
                tail = (tail + chunk)[-65536:]
        return tail.decode(errors="replace")

    def stat(self, name: str, group: str = "") -> float:
        for line in self.ask(f"stats {group}".strip()).splitlines():
            if line.startswith(f"STAT {name} "):
                return float(line.split()[2])
        raise Unsupported(name)

    def cpu_seconds(self) -> float:
        threads = Path(f"/proc/{self.process.pid}/task").glob("*/schedstat")
        return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9

    def memory_mib(self, field_name: str = "VmRSS") -> float:
        lines = Path(f"/proc/{self.process.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(field_name)) / 1024


@dataclass
class Row:
    unit: str
    samples: dict[str, list[float]] = field(default_factory=dict)
    # The rounds in which the generator was the limit.
    generator_bound: Counter[str] = field(default_factory=Counter)


@dataclass
class Harness:
    programs: Path
    commands: dict[str, str]
    rounds: int
    seconds: float
    cores: tuple[int, int]
    traces: list[Path]
    rows: dict[str, Row] = field(default_factory=dict)

    @contextmanager
    def server(self, name: str, megabytes: int, flags: str = "") -> Iterator[Server]:
        """`flags` are for ebbcache only."""
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        command = self.commands[name].format(port=port, memory=megabytes)
        words = shlex.split(f"{command} {flags}" if name == OURS else command)
        pinned = ["taskset", "-c", str(self.cores[0]), *words]
        process = subprocess.Popen(pinned, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        server = Server(name, process, port)
        try:
            self.await_start(server, command)
            yield server
        finally:
            process.kill()
            process.wait()

    @staticmethod
    def await_start(server: Server, command: str) -> None:
        for _ in range(200):
            try:
                return server.connect().close()
            except ConnectionRefusedError:
                time.sleep(0.05)
        sys.exit(f"compare: this did not start to listen: {command}")

    @contextmanager
    def servers(
        self, megabytes: int, flags: str = "", floor: bool = False
    ) -> Iterator[list[Server]]:
        with ExitStack() as stack:
            names = [name for name in self.commands if floor or name != FLOOR]
            yield [stack.enter_context(self.server(name, megabytes, flags)) for name in names]

    def turns(self, servers: list[Server]) -> Iterator[Server]:
        for number in range(self.rounds):
            yield from rotated(servers, number)

    def load(self, server: Server, flags: str, stdin: bytes = b"") -> Report:
        command = [str(self.programs / "ebbcache-bench"), "--json", "-p", str(server.port)]
        command += ["--server-pid", str(server.process.pid), *flags.split()]
        command += ["--unchecked"] if server.name == FLOOR else []
        done = subprocess.run(command, input=stdin, capture_output=True, check=False)
        report: Report = json.loads(done.stdout or "{}")
        # memcached refuses a few sets when its LRU thread falls behind. That is part of its result.
        is_tolerable = server.name != OURS and report and not report["wrong_values"]
        if done.returncode == 0 or (is_tolerable and report["errors"] < report["requests"] / 20):
            return report
        problem = f"{server.name}, {flags}: {report.get('first_problem') or done.stderr.decode()}"
        if server.name == OURS or report.get("wrong_values"):
            sys.exit(f"compare: {problem}")
        print(f"left out: {problem.strip()}", file=sys.stderr)
        raise Unsupported(problem)

    def record(self, title: str, unit: str, server: Server, value: float) -> Row:
        row = self.rows.setdefault(title, Row(unit))
        row.samples.setdefault(server.name, []).append(value)
        return row

    def pin_load(self) -> None:
        os.sched_setaffinity(0, {self.cores[1]})
