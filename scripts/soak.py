"""The body of soak.sh: PROGRAMS_FOLDER SECONDS.

ebbcache-bench keeps the cache full with changing sizes and TTLs, and checks each value against its
key. Meanwhile this script keeps a model of keys of its own, which also catches an outdated value,
and soak_crowd.py adds slow clients, watchers and scrapes. In the first half one process serves, so
that a leak would show. In the second, it hands over to a new one every few seconds.
"""

import random
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from servers import HOST, free_port
from soak_crowd import Crowd

MEMORY_MIB = 64
BUFFER_MIB = 16
SLACK_MIB = 8
LOADS = [
    "-v 8-64 -k 2000000 -d 32",
    "-v 32-1024 -k 1000000 -d 16 --distribution zipf",
    "-v 1000-20000 -k 20000 -d 4 --protocol meta",
    "-v 100000-1000000 -k 300 -c 4",
    "-v 1-3000 -k 200000 -d 8 --protocol binary",
    "-v 300 -k 500000 --multiget 20",
    # With keys of their own, as the largest values are too large for UDP.
    "-v 10-5000 -k 10000 -d 2 -c 8 --first-key 5000000 --udp",
    "-v 10-5000 -k 10000 -c 8 --first-key 5000000 --udp --protocol binary",
]


def require(condition: bool, problem: str) -> None:
    if not condition:
        sys.exit(f"soak: {problem}")


class Server:
    def __init__(self, programs: Path, flags: list[str]) -> None:
        self.port = free_port()
        addresses = f"-l {HOST} -p {self.port} -U {self.port}".split()
        self.command = [str(programs / "ebbcache"), *addresses, *flags]
        # A file, as a pipe that nobody reads would stop the server once it is full.
        self.log = tempfile.TemporaryFile()  # noqa: SIM115
        self.process = subprocess.Popen(self.command, stderr=self.log)
        self.successor: subprocess.Popen[bytes] | None = None
        self.handovers = 0
        self.handover_due = time.monotonic()

    def __enter__(self) -> "Server":
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        for process in self.processes():
            process.kill()
            process.wait()
        with self.log:
            self.log.seek(0)
            if failure:
                sys.stderr.buffer.write(self.log.read()[-4000:])

    def processes(self) -> list[subprocess.Popen[bytes]]:
        return [self.process, self.successor] if self.successor else [self.process]

    def keep_handing_over(self, rng: random.Random) -> None:
        """Starts a successor with another -m when one is due, and sees the old process out."""
        now = time.monotonic()
        if self.successor is None:
            if now >= self.handover_due:
                memory = rng.choice([MEMORY_MIB, MEMORY_MIB, MEMORY_MIB * 3 // 4])
                command = [*self.command, "-m", str(memory)]
                self.successor, self.handover_due = subprocess.Popen(command, stderr=self.log), now
        elif self.process.poll() is None:
            require(self.successor.poll() is None, "a successor did not start")
            require(now < self.handover_due + 60, "a handover does not end")
        else:
            require(self.process.returncode == 0, "a handover failed")
            self.process, self.successor = self.successor, None
            self.handovers += 1
            self.handover_due = now + rng.uniform(0, 4)

    def connect(self) -> None:
        deadline = time.monotonic() + 30
        while True:
            with suppress(ConnectionRefusedError):
                self.peer = socket.create_connection((HOST, self.port), timeout=30)
                break
            is_starting = self.process.poll() is None and time.monotonic() < deadline
            require(is_starting, "the server did not start")
            time.sleep(0.01)
        self.replies = self.peer.makefile("rb")

    def ask(self, request: bytes) -> bytes:
        self.peer.sendall(request + b"\r\n")
        return self.replies.readline().rstrip()

    def get(self, key: bytes) -> bytes | None:
        line = self.ask(b"mg %s v" % key)
        return None if line == b"EN" else self.replies.read(int(line.split()[1]) + 2)[:-2]

    def resident_mib(self) -> float:
        sizes = [Path(f"/proc/{process.pid}/statm").read_text() for process in self.processes()]
        return sum(int(size.split()[1]) for size in sizes) * 4096 / 2**20


def check_a_key(server: Server, model: dict[bytes, tuple[bytes, float]], rng: random.Random) -> int:
    """One random step. Returns 1 if it has compared a value."""
    key, choice = b"model:%d" % rng.randrange(300), rng.random()
    if choice < 0.3:
        value, ttl = rng.randbytes(rng.choice([5, 500, 50_000])), rng.choice([0, 1, 2])
        require(server.ask(b"ms %s %d T%d\r\n%s" % (key, len(value), ttl, value)) == b"HD", "a set")
        model[key] = (value, time.monotonic() + ttl + 0.05 if ttl else float("inf"))
    elif choice < 0.35:
        server.ask(b"md " + key)
        model.pop(key, None)
    elif choice < 0.45:
        if server.ask(b"ms %s 3 MA\r\nabc" % key) == b"HD":
            model[key] = (model[key][0] + b"abc", model[key][1])
    else:
        asked_at, found = time.monotonic(), server.get(key)
        if found is not None:
            is_right = key in model and found == model[key][0] and asked_at < model[key][1]
            require(is_right, f"a wrong, deleted or expired value for {key!r}")
            return 1
    return 0


def soak(programs: Path, seconds: float, handover: Path | None = None) -> None:
    rng, end = random.Random(1), time.monotonic() + seconds
    model: dict[bytes, tuple[bytes, float]] = {}
    peaks: list[float] = []
    compared = 0
    metrics_port = free_port()
    limits = f"-m {MEMORY_MIB} --buffer-memory {BUFFER_MIB} --metrics {HOST}:{metrics_port}"
    limits += f" --handover {handover}" if handover else ""
    with Server(programs, limits.split()) as server:
        server.connect()
        crowd = Crowd(server.port, metrics_port, may_close_watchers=bool(handover))
        while time.monotonic() < end or len(peaks) < 2 * len(LOADS):
            each = min(5, seconds / len(LOADS) / 2)
            flags = f"-q -p {server.port} -t {each} -g 60 --no-prefill"
            flags += f" --seed {len(peaks)} --ttl {rng.choice([0, 1, 3, 600])}"
            command = [str(programs / "ebbcache-bench"), *flags.split()]
            command += LOADS[len(peaks) % len(LOADS)].split()
            peaks.append(0)
            with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as load:
                while load.poll() is None:
                    compared += sum(check_a_key(server, model, rng) for _ in range(20))
                    peaks[-1] = max(peaks[-1], server.resident_mib())
                    if handover:
                        server.keep_handing_over(rng)
                require(load.returncode == 0, f"{command}: {load.communicate()[0]}")
            crowd.check()
            if rng.random() < 0.05:
                server.ask(b"flush_all")
                model.clear()
        done = crowd.stop()
    first, last = max(peaks[: len(peaks) // 2]), max(peaks[len(peaks) // 2 :])
    print(f"{len(peaks)} loads, and {compared} values compared with the model")
    print(f"peak resident memory: {first:.1f} MiB in the first half, {last:.1f} in the second")
    print("meanwhile:", ", ".join(f"{count} {what}" for what, count in done.items()))
    require(compared > 0 and all(done.values()), "some of the checks never ran")
    if handover:
        print(f"{server.handovers} handovers, with the memory of both processes counted")
        require(server.handovers > 0, "it never handed over")
        most_mib = 1.1 * MEMORY_MIB + BUFFER_MIB + 2 * SLACK_MIB
    else:
        require(last <= first + 4, "memory is not flat")
        most_mib = MEMORY_MIB + BUFFER_MIB + SLACK_MIB
    require(max(peaks) <= most_mib, "memory went past its limit")


def kills(programs: Path, rounds: int) -> None:
    """Each round overwrites a key, so any older snapshot that came back would show."""
    rng, warm_starts = random.Random(2), 0
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-e", f"{folder}/snapshot"]
        for number in range(rounds):
            with Server(programs, flags):
                time.sleep(rng.uniform(0, 0.05))
            with Server(programs, flags) as server:
                server.connect()
                found = server.get(b"round")
                require(found in (None, b"%09d" % (number - 1)), "an overwritten value is back")
                warm_starts += found is not None
                load = f"-q -p {server.port} -k 200000 -d 32 -n 300000 -g 30 --no-prefill"
                bench = [str(programs / "ebbcache-bench"), *load.split()]
                subprocess.run(bench, check=True, stdout=subprocess.DEVNULL)
                server.ask(b"ms round 9\r\n%09d" % number)
                server.process.send_signal(signal.SIGTERM)
                if number % 2:
                    time.sleep(rng.uniform(0, 0.1))
                else:
                    require(server.process.wait() == 0, "a save failed")
    print(f"{rounds} rounds of kills during load and save; {warm_starts} starts were warm")
    require(warm_starts > 0, "no start was warm")


if __name__ == "__main__":
    duration = float(sys.argv[2])
    soak(Path(sys.argv[1]), duration / 2)
    with tempfile.TemporaryDirectory() as scratch:
        soak(Path(sys.argv[1]), duration / 2, handover=Path(scratch, "handover"))
    kills(Path(sys.argv[1]), max(4, int(duration / 30)))
