"""A Raspberry Shake's UDP datacast as a live source."""

import errno
import logging
import re
import socket
import time
import weakref
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from ipaddress import ip_address

import trio

from nodes.formats.datacast import LARGEST_BYTES, parse_datagram
from nodes.link.address import parse_address
from nodes.sources import Deliver, LiveStatistics
from nodes.sources.cadence import Cadence
from nodes.sources.notices import Notices
from nodes.sources.selection import seismic, selected
from nodes.topology.schema import ShakeSource
from pipeline.codes import location_code
from pipeline.errors import InputError
from pipeline.records import ChannelId, Packet

log = logging.getLogger(__name__)

_SILENT_S = 5.0  # a Shake sends two to four times a second
_REBIND_S = 2.0
_BUFFER_BYTES = 1 << 23  # asked for; the system may grant less
_BATCH_DATAGRAMS = 256
_MOST_CHANNELS = 16  # a Shake has up to four
_MOST_SENDERS = 16


class Datacast:
    """From datagrams to the packets of one station, with no I/O. Raises InputError for bad settings."""

    def __init__(self, settings: ShakeSource) -> None:
        codes = re.fullmatch(r"([\w-]*)\.([\w-]+)\.([\w-]*)", settings.station, re.ASCII)
        if codes is None:
            raise InputError(f"a Shake's station must be NET.STA.LOC, such as AM.R1234.00, not {settings.station!r}")
        try:
            self._sender = None if settings.sender is None else _plain(settings.sender)
        except ValueError:
            raise InputError(f"{settings.station}: sender must be an IP address, not {settings.sender!r}") from None
        self.notices = Notices(log)
        self.heard_s: float | None = None
        """When the Shake last sent a datagram."""
        self._settings = settings
        self._codes = codes[1], codes[2], location_code(codes[3])
        self._cadences: dict[str, Cadence] = {}
        self._strangers: set[str] = set()  # heard since the Shake last was
        self._rivals: deque[str] = deque(maxlen=_MOST_SENDERS)  # heard while it was sending too
        self._foreign: tuple[str, float] | None = None  # the last datagram that was turned away: why, and when

    def feed(self, content: bytes, host: str, now_s: float) -> list[Packet]:
        station, host = self._settings.station, _plain(host)
        self.notices.counts["datagrams"] += 1
        if self._settings.sender is not None and host != self._sender:
            self._turn_away(f"{station}: left out datagrams from {host}, as its sender is {self._sender}", now_s)
            return []
        try:
            datagram = parse_datagram(content)
        except ValueError as error:
            message = f"{station}: left out a datagram from {host}, as {error}: {content[:60]!r}"
            self.notices.note("malformed datagrams", message)
            return []
        if not self._admit(host, now_s):
            return []
        cadence = self._cadences.get(datagram.code) or self._open(datagram.code)
        return cadence.feed(datagram) if cadence else []

    def trouble(self, now_s: float) -> str:
        troubles = [cadence.trouble for cadence in self._cadences.values() if cadence.trouble]
        if self._foreign and now_s - self._foreign[1] < _SILENT_S:
            heard = self.heard_s is not None and now_s - self.heard_s < _SILENT_S
            if self._settings.sender is None or not heard:  # the filter at work is no trouble
                troubles.insert(0, self._foreign[0])
        if self.heard_s is not None and not self._cadences:
            troubles.append(f"{self._settings.station}: it sends no seismic channel that `channels` takes")
        return "; ".join(troubles[:2])

    def _admit(self, host: str, now_s: float) -> bool:
        """The first address heard is the Shake's. Once that is silent, one never heard beside it may take over."""
        station = self._settings.station
        if self.heard_s is not None and host != self._sender:
            if host in self._rivals or now_s - self.heard_s < _SILENT_S:
                if len(self._strangers) < _MOST_SENDERS:
                    self._strangers.add(host)
                self._turn_away(
                    f"{station}: both {self._sender} and {host} send to {self._settings.listen}, and only the first "
                    "is taken, which may be the wrong one; give each Shake a port of its own, or set `sender`",
                    now_s,
                )
                return False
            message = f"{station}: {self._sender} fell silent, and {host} is taken to be the same Shake"
            self.notices.note("changes of address", f"{message}; set `sender` if it is not")
            self._strangers.clear()
        self._rivals.extend(self._strangers.difference(self._rivals))
        self._strangers.clear()
        self._sender, self.heard_s = host, now_s
        return True

    def _turn_away(self, message: str, now_s: float) -> None:
        self._foreign = message, now_s
        self.notices.note("foreign datagrams", message)

    def _open(self, code: str) -> Cadence | None:
        channel = ChannelId(*self._codes, code)
        if not selected(channel, self._settings.channels):
            self.notices.counts["datagrams of other channels"] += 1
            return None
        if not seismic(channel):
            self.notices.note("datagrams of no ground motion", f"left out {channel}, which holds no ground motion")
            return None
        if len(self._cadences) >= _MOST_CHANNELS:
            # A code that came once or twice must not keep a true channel out.
            loser = next((other for other, cadence in self._cadences.items() if not cadence.confirmed), code)
            self.notices.note(
                "surplus channels",
                f"left out {ChannelId(*self._codes, loser)}: a Shake cannot have over {_MOST_CHANNELS} channels",
            )
            if self._cadences.pop(loser, None) is None:
                return None
        self._cadences[code] = Cadence(channel, self._settings.rate_hz, self.notices)
        return self._cadences[code]


class Shake:
    """Keeps its port from the first `run` until it is dropped, so that nothing is lost between runs."""

    def __init__(self, settings: ShakeSource) -> None:
        self._station, self._datacast = settings.station, Datacast(settings)
        try:
            self._address = parse_address(settings.listen)
        except ValueError as error:
            raise InputError(f"{settings.station}: listen {error}") from None
        self._socket: socket.socket | None = None
        self._bound_s = 0.0
        self._unbound = ""  # why
        self._undelivered: list[Packet] = []

    async def run(self, deliver: Deliver, since_ns: Mapping[ChannelId, int]) -> None:
        """A Shake sends nothing twice, so `since_ns` has no use. Raises InputError if the port cannot be had."""
        while self._socket is None:
            await self._bind()
        while True:
            if not self._undelivered:
                await trio.lowlevel.wait_readable(self._socket)
                self._receive(self._socket)
            if self._undelivered:
                await deliver(list(self._undelivered))
                self._undelivered.clear()

    def statistics(self) -> LiveStatistics:
        now_s, heard_s = time.monotonic(), self._datacast.heard_s
        troubles = [self._unbound, self._datacast.trouble(now_s)]
        if self._socket is not None and (silent_s := now_s - max(heard_s or 0.0, self._bound_s)) >= _SILENT_S:
            hint = ", which only this computer can reach" * (heard_s is None and self._address.loopback)
            troubles.insert(0, f"{self._station}: no data for {silent_s:.0f} s on {self._address}{hint}")
        return LiveStatistics("; ".join(filter(None, troubles)), dict(self._datacast.notices.counts))

    def _receive(self, receiver: socket.socket) -> None:
        for _ in range(_BATCH_DATAGRAMS):
            try:
                content, (host, *_) = receiver.recvfrom(LARGEST_BYTES + 1)
            except BlockingIOError:
                return
            self._undelivered += self._datacast.feed(content, host, time.monotonic())

    async def _bind(self) -> None:
        host, port = self._address
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            found = await trio.socket.getaddrinfo("0.0.0.0" if host == "*" else host, port, family, socket.SOCK_DGRAM)
            self._socket = _bound(family, found[0][4])
        except OSError as error:
            fault = f"{self._station}: cannot listen on {self._address}"
            if error.errno == errno.EADDRINUSE:
                raise InputError(f"{fault}: the port is already in use; each Shake needs one of its own") from None
            if error.errno != errno.EADDRNOTAVAIL and not isinstance(error, socket.gaierror):
                raise InputError(f"{fault}: {error.strerror}") from None
            # After a power cut the node may be up before its network.
            self._unbound = f"{fault}, as this computer has no such address now; `listen` is not the Shake's address"
            self._datacast.notices.warn("address", self._unbound)
            await trio.sleep(_REBIND_S)
        else:
            weakref.finalize(self, self._socket.close)
            self._bound_s, self._unbound = time.monotonic(), ""


def _bound(family: socket.AddressFamily, address: tuple[object, ...]) -> socket.socket:
    """Without SO_REUSEADDR, with which a second listener would take the datagrams unnoticed."""
    receiver = socket.socket(family, socket.SOCK_DGRAM)
    try:
        for size in (_BUFFER_BYTES >> 3, _BUFFER_BYTES):
            with suppress(OSError):  # Linux grants what it can; others refuse
                receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, size)
        receiver.setblocking(False)
        receiver.bind(address)
    except OSError:
        receiver.close()
        raise
    return receiver


def _plain(host: str) -> str:
    """One spelling for an address, also where an IPv6 socket hears IPv4."""
    address = ip_address(host.partition("%")[0])
    return str(getattr(address, "ipv4_mapped", None) or address)
