"""How each kind of server is started, and what can be asked of a running one."""

import os
import shlex
import socket
import subprocess
import time
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path

HOST = "127.0.0.1"
# At the other end of a link; see network.py.
FAR_ADDRESS = "192.0.2.1"


class Unsupported(Exception):
    """A server cannot run a measure."""


class Kind(Enum):
    EBBCACHE = auto()
    MEMCACHED = auto()
    POGOCACHE = auto()
    REDIS = auto()
    FLOOR = auto()
    OTHER = auto()


class Transport(Enum):
    TCP = auto()
    UNIX = auto()
    TLS = auto()
    UDP = auto()


BUILDS = frozenset({Kind.EBBCACHE})
# Those that take memcached's flags, and mean the same by them.
ALIKE = BUILDS | {Kind.MEMCACHED}
STORES = ALIKE | {Kind.POGOCACHE, Kind.REDIS, Kind.OTHER}
WITH_FLOOR = STORES | {Kind.FLOOR}


@dataclass(frozen=True)
class Host:
    address: str = HOST
    # The words that start a program there.
    launcher: tuple[str, ...] = ()


@dataclass(frozen=True)
class Setup:
    kinds: frozenset[Kind] = STORES
    megabytes: int = 1024
    connections: int = 1024
    transport: Transport = Transport.TCP
    # For ebbcache and memcached.
    flags: str = ""
    ebbcache_flags: str = ""
    # Options of ebbcache-bench that say which keys to store first.
    fill: str = ""
    # These two are for ebbcache and memcached. The limit is shown as a container's, not enforced.
    host: Host = field(default_factory=Host)
    limit_mib: int | None = None


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return int(probe.getsockname()[1])


def certificates(folder: Path) -> Path:
    """Makes ca.pem, and cert.pem and key.pem for localhost."""
    request = "openssl req -x509 -newkey rsa:2048 -nodes -days 2"
    authority = "-subj /CN=compare -keyout ca.key -out ca.pem"
    leaf = (
        "-subj /CN=localhost -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca.key "
        f"-addext subjectAltName=IP:{HOST},IP:{FAR_ADDRESS} -addext basicConstraints=CA:FALSE"
    )
    if not (folder / "cert.pem").exists():
        for rest in authority, leaf:
            subprocess.run(f"{request} {rest}".split(), cwd=folder, check=True, capture_output=True)
    return folder


def showing_limit(limit_mib: int | None, folder: Path) -> list[str]:
    """The words that start a program which finds this limit under either cgroup version."""
    if limit_mib is None:
        return []
    groups = folder / f"cgroup-{limit_mib}"
    (groups / "memory").mkdir(parents=True, exist_ok=True)
    for name in "memory.max", "memory/memory.limit_in_bytes":
        (groups / name).write_text(f"{limit_mib << 20}\n")
    script = 'mount --bind "$0" /sys/fs/cgroup && exec "$@"'
    return ["unshare", "--mount", "sh", "-c", script, str(groups)]


@dataclass(frozen=True)
class Contender:
    name: str
    kind: Kind
    program: str

    def command(self, setup: Setup, port: int, path: Path) -> list[str]:
        """`path` is for a Unix socket, in a folder that may also hold certificates."""
        tls = certificates(path.parent) if setup.transport is Transport.TLS else None
        if self.kind in ALIKE:
            tcp = f"-l {setup.host.address} -p {port}"
            listen = {
                Transport.TCP: tcp,
                Transport.UNIX: f"-s {path}",
                Transport.TLS: f"{tcp} -Z -o ssl_chain_cert={tls}/cert.pem,ssl_key={tls}/key.pem",
                Transport.UDP: f"{tcp} -U {port}",
            }
            flags = f"-m {setup.megabytes} -c {setup.connections} {setup.flags}"
            if self.kind is Kind.EBBCACHE:
                flags += f" {setup.ebbcache_flags}"
            else:
                flags += " -t 1 -u root" if os.geteuid() == 0 else " -t 1"
        elif self.kind is Kind.POGOCACHE:
            listen = {
                Transport.TCP: f"-p {port}",
                Transport.UNIX: f"-p {port} -s {path}",
                Transport.TLS: f"-p 0 --tlsport {port} --tlscert {tls}/cert.pem "
                f"--tlskey {tls}/key.pem",
            }
            flags = f"-h {HOST} --threads 1 --cas yes --maxmemory {setup.megabytes}mb"
            flags += f" --maxconns {setup.connections}"
        elif self.kind is Kind.REDIS:
            listen = {
                Transport.TCP: f"--port {port}",
                Transport.UNIX: f"--port 0 --unixsocket {path}",
                Transport.TLS: f"--port 0 --tls-port {port} --tls-cert-file {tls}/cert.pem "
                f"--tls-key-file {tls}/key.pem --tls-auth-clients no",
            }
            flags = f"--bind {HOST} --dir {path.parent} --save '' --maxclients {setup.connections}"
            flags += f" --maxmemory {setup.megabytes}mb --maxmemory-policy allkeys-lru"
        elif self.kind is Kind.FLOOR:
            listen, flags = {Transport.TCP: str(port), Transport.UNIX: str(path)}, ""
        else:
            listen, flags = {Transport.TCP: ""}, ""
        if setup.transport not in listen:
            raise Unsupported(f"no {setup.transport.name}")
        program = self.program.format(port=port, memory=setup.megabytes)
        return shlex.split(f"{program} {listen[setup.transport]} {flags}")


@dataclass
class Server:
    contender: Contender
    setup: Setup
    folder: Path
    core: int
    port: int = field(default_factory=free_port)

    def __post_init__(self) -> None:
        self.name, self.kind = self.contender.name, self.contender.kind
        self.path = self.folder / f"{self.port}.socket"
        self.log = self.folder / f"{self.port}.log"
        command = self.contender.command(self.setup, self.port, self.path)
        command = [
            *self.setup.host.launcher,
            *showing_limit(self.setup.limit_mib, self.folder),
            *command,
        ]
        with self.log.open("wb") as log:
            pinned = ["taskset", "-c", str(self.core), *command]
            self.process = subprocess.Popen(pinned, stdout=log, stderr=log)

    def await_start(self) -> None:
        deadline = time.monotonic() + 30
        while self.process.poll() is None and time.monotonic() < deadline:
            try:
                return self.connect().close()
            except (ConnectionRefusedError, FileNotFoundError):
                time.sleep(0.02)
        raise Unsupported(f"it did not start: {self.log.read_text(errors='replace')[-200:]}")

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()

    def protocol(self) -> str:
        return "resp" if self.kind is Kind.REDIS else "text"

    def bench_flags(self) -> list[str]:
        """How ebbcache-bench reaches it."""
        is_unix = self.setup.transport is Transport.UNIX
        flags = (
            ["-s", str(self.path)] if is_unix else ["-s", f"{self.setup.host.address}:{self.port}"]
        )
        if self.setup.transport is Transport.TLS:
            flags += ["--tls-ca", str(self.folder / "ca.pem")]
        if self.kind is Kind.FLOOR:
            flags.append("--unchecked")
        return [*flags, "--protocol", self.protocol(), "--server-pid", str(self.process.pid)]

    def connect(self) -> socket.socket:
        if self.setup.transport is not Transport.UNIX:
            return socket.create_connection((self.setup.host.address, self.port), timeout=120)
        peer = socket.socket(socket.AF_UNIX)
        peer.connect(str(self.path))
        return peer

    def ask(self, command: str, ending: bytes = b"END\r\n") -> str:
        """Returns the last 64 KiB of the reply."""
        with self.connect() as peer:
            peer.sendall(command.encode() + b"\r\n")
            tail = b""
            while not tail.endswith(ending):
                chunk = peer.recv(1 << 20)
                if not chunk or chunk.startswith((b"ERROR", b"CLIENT_ERROR", b"SERVER_ERROR")):
                    raise Unsupported(f"{command[:40]}: {chunk[:80]!r}")
                tail = (tail + chunk)[-65536:]
        return tail.decode(errors="replace")

    def stat(self, name: str, group: str = "") -> float:
        if self.kind is Kind.REDIS:
            if name != "curr_items":
                raise Unsupported(f"no stat {name}")
            return float(self.ask("DBSIZE", b"\r\n").removeprefix(":"))
        for line in self.ask(f"stats {group}".strip()).splitlines():
            if line.startswith(f"STAT {name} "):
                return float(line.split()[2])
        raise Unsupported(f"no stat {name}")

    def cpu_seconds(self) -> float:
        threads = Path(f"/proc/{self.process.pid}/task").glob("*/schedstat")
        return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9

    def memory_mib(self, field_name: str = "VmRSS") -> float:
        lines = Path(f"/proc/{self.process.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(field_name)) / 1024
