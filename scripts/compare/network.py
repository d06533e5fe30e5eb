"""Two hosts with a real round trip between them. Each is a network namespace with no way out."""

import ctypes
import fcntl
import os
import struct
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

from servers import FAR_ADDRESS, Host

NEAR_ADDRESS = "192.0.2.2"
MEGABITS = 10_000
# From Linux's headers, as Python 3.11 names none of them.
CLONE_NEWNET = 0x4000_0000
TUNSETIFF, IFF_TUN, IFF_NO_PI, IFF_VNET_HDR = 0x4004_54CA, 0x1, 0x1000, 0x4000
TUNSETOFFLOAD, TUN_F_CSUM, TUN_F_TSO4 = 0x4004_54D0, 0x1, 0x2


def call(name: str, *arguments: int) -> None:
    if getattr(ctypes.CDLL(None, use_errno=True), name)(*arguments):
        raise OSError(ctypes.get_errno(), f"{name}: {os.strerror(ctypes.get_errno())}")


def this_host() -> BinaryIO:
    return Path("/proc/thread-self/ns/net").open("rb")


def move_to_a_new_host(address: str, stack: ExitStack) -> BinaryIO:
    """Returns its end of the link. The kernel removes the host once nothing refers to it."""
    call("unshare", CLONE_NEWNET)
    device = stack.enter_context(Path("/dev/net/tun").open("r+b", buffering=0))  # noqa: SIM115
    fcntl.ioctl(
        device, TUNSETIFF, struct.pack("16sH22x", b"link0", IFF_TUN | IFF_NO_PI | IFF_VNET_HDR)
    )
    # Runs of segments cross whole, as with a network card, or the relay would be the limit.
    fcntl.ioctl(device, TUNSETOFFLOAD, TUN_F_CSUM | TUN_F_TSO4)
    commands = f"link set link0 up mtu 1500 txqueuelen 30000\naddr add {address}/30 dev link0\n"
    commands += "link set lo up\n"
    subprocess.run(["ip", "-batch", "-"], input=commands, text=True, check=True)
    # Otherwise a connection starts from what the last one learned, perhaps with another server.
    Path("/proc/sys/net/ipv4/tcp_no_metrics_save").write_text("1")
    return device


@contextmanager
def linked(relay: Path, round_trip_ms: float, megabits: int = MEGABITS) -> Iterator[Host]:
    """Gives the servers' host. Meanwhile this thread, and all that it starts, is on the other."""
    with ExitStack() as stack:
        home = stack.enter_context(this_host())
        stack.callback(call, "setns", home.fileno(), CLONE_NEWNET)
        far_end = move_to_a_new_host(FAR_ADDRESS, stack)
        far = stack.enter_context(this_host())
        near_end = move_to_a_new_host(NEAR_ADDRESS, stack)
        command = [str(relay), str(round(round_trip_ms * 1000)), str(megabits)]
        wire = stack.enter_context(subprocess.Popen(command, stdin=near_end, stdout=far_end))
        stack.callback(wire.kill)
        # So that it wakes on time, and does not wait for the clients to leave their core.
        Path(f"/proc/{wire.pid}/timerslack_ns").write_text("1")
        os.setpriority(os.PRIO_PROCESS, wire.pid, os.getpriority(os.PRIO_PROCESS, 0) - 10)
        yield Host(FAR_ADDRESS, ("nsenter", f"--net=/proc/{os.getpid()}/fd/{far.fileno()}"))
