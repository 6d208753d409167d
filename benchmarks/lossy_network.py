"""Hosts in network namespaces, each joined to this one by a link that drops packets. Needs iproute2 and util-linux.

The namespaces have no names and live only as long as their processes, which all end with this one, however it ends.
Run as a program, this is a host's first process, and answers probes.
"""

import fcntl
import os
import random
import select
import socket
import struct
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress

from benchmarks.usage import parser_of

HERE = "10.77.0.1"
PROBE_PORT, PROBE_EVERY_S = 7, 0.02
_TUNSETIFF, _TUN_WITHOUT_HEADERS = 0x400454CA, 0x1001
_INSIDE = "ASP_PRIVATE_NETWORK"


def isolate() -> None:
    """Start this program again as the first process of its own namespaces, so that it cannot touch the real network."""
    if not (os.environ.get(_INSIDE) and os.getpid() == 1):
        flags = ["--net", "--pid", "--mount-proc", "--kill-child", *["--map-root-user"] * (os.geteuid() != 0)]
        command = ["setpriv", "--pdeathsig=KILL", "unshare", *flags, sys.executable, *sys.argv]
        with suppress(KeyboardInterrupt), tempfile.TemporaryDirectory() as scratch:
            sys.exit(subprocess.run(command, env={**os.environ, _INSIDE: "1", "TMPDIR": scratch}).returncode)
        sys.exit(130)
    _run("ip link set lo up")


def has_netem() -> bool:
    found = subprocess.run(["tc", "qdisc", "add", "dev", "lo", "root", "netem"], capture_output=True).returncode == 0
    if found:
        _run("tc qdisc del dev lo root")
    return found


class Host:
    """`prefix` runs a command on it. It reaches this process's namespace as `HERE`."""

    def __init__(self, number: int, netem: bool) -> None:
        self.address, self._netem, self._loss = f"10.77.0.{10 + number}", netem, 0.0
        first = subprocess.Popen(["unshare", "--net", sys.executable, __file__], stdout=subprocess.PIPE)
        if not first.stdout.readline():
            sys.exit("a network namespace could not be made")
        self.prefix = ["nsenter", f"--net=/proc/{first.pid}/ns/net"]
        near, far = f"near{number}", f"far{number}"
        if netem:
            _run(f"ip link add {near} type veth peer name {far}")
        else:
            ends = _tun(near), _tun(far)
            threading.Thread(target=self._relay, args=(*ends, random.Random(number)), daemon=True).start()
        _run(f"ip link set {far} netns {first.pid}")
        _run("ip link set lo up", self.prefix)
        self._ends = [([], near, HERE, self.address), (self.prefix, far, self.address, HERE)]
        for prefix, device, own, other in self._ends:
            _run(f"ip address add {own} peer {other} dev {device}", prefix)
            _run(f"ip link set {device} up", prefix)
        self._sent_s: list[float] = []
        self._answers: dict[int, int] = {}  # by probe, how many had arrived by then
        threading.Thread(target=self._probe, daemon=True).start()

    def set_loss(self, share: float) -> None:
        """In each direction."""
        self._loss = share
        for prefix, device, *_ in self._ends if self._netem else ():
            _run(f"tc qdisc replace dev {device} root netem loss {100 * share}%", prefix)

    def probes(self, start_s: float, end_s: float) -> tuple[int, int, int]:
        """How many were sent between these times of `time.monotonic()`, arrived, and came back."""
        own = [number for number, at_s in enumerate(self._sent_s) if start_s <= at_s < end_s]
        back = [number for number in own if number in self._answers]
        if not back:
            return len(own), 0, 0
        # Only between two answers is it known how many arrived.
        return back[-1] - back[0], self._answers[back[-1]] - self._answers[back[0]], len(back) - 1

    def _relay(self, near: int, far: int, chance: random.Random) -> None:
        while True:
            for end in select.select([near, far], [], [])[0]:
                packet = os.read(end, 1 << 16)
                if chance.random() >= self._loss:
                    with suppress(OSError):  # the other end is not up yet
                        os.write(far if end == near else near, packet)

    def _probe(self) -> None:
        probe = socket.socket(type=socket.SOCK_DGRAM)
        probe.setblocking(False)
        while True:
            with suppress(OSError):
                probe.sendto(struct.pack("I", len(self._sent_s)), (self.address, PROBE_PORT))
            self._sent_s.append(time.monotonic())
            time.sleep(PROBE_EVERY_S)
            with suppress(OSError):
                while True:
                    number, count = struct.unpack("II", probe.recv(8))
                    self._answers[number] = count


def _tun(name: str) -> int:
    descriptor = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(descriptor, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _TUN_WITHOUT_HEADERS))
    return descriptor


def _run(command: str, prefix: list[str] | None = None) -> None:
    subprocess.run([*(prefix or ()), *command.split()], check=True)


def _answer_probes() -> None:
    echo, count = socket.socket(type=socket.SOCK_DGRAM), 0
    echo.bind(("", PROBE_PORT))
    print("ready", flush=True)
    while True:
        number, sender = echo.recvfrom(4)
        count += 1
        with suppress(OSError):
            echo.sendto(number + struct.pack("I", count), sender)


if __name__ == "__main__":
    parser_of(__doc__).parse_args()
    _answer_probes()
