"""What outlasts a connection: which channels are wanted, how far each has got, and what went wrong."""

import logging
from collections import Counter
from collections.abc import Mapping
from datetime import UTC
from functools import lru_cache
from statistics import median_low

from msgspec.structs import astuple

from nodes.formats.times import DAY_NS, format_time
from nodes.sources.seedlink.framing import Data
from nodes.sources.seedlink.history import MOST_CHANNELS
from nodes.sources.seedlink.positions import Positions
from nodes.sources.seedlink.watch import Watch, names
from nodes.sources.seedlink.wishes import Station, Wishes
from nodes.sources.selection import seismic, selected
from nodes.topology.schema import SeedLinkSource
from pipeline.records import NS_PER_S, ChannelId, Packet

_UNCHECKED_RECORDS = 3  # a channel's first, all failing the Steim check: not damage, but a recorder that omits it
_FRUITLESS_STREAMS = 2  # then the request may be the cause, and not the link
_MOST_WARNINGS = 200
_station = lru_cache(MOST_CHANNELS)(Station)
_log = logging.getLogger(__name__)

MOST_BEHIND_NS = DAY_NS
"""How far behind the others a sensor may resume. Else a dead one would bring the old data of its station or ring."""


class Subscription:
    def __init__(self, settings: SeedLinkSource, since_ns: Mapping[ChannelId, int], counts: Counter[str]) -> None:
        self.name = f"SeedLink {settings.address}"
        self.stale_s = settings.stale_s
        self.counts = counts
        self.wishes = Wishes(settings.channels)
        times_ns: dict[Station, list[int]] = {}
        for sensor, position_ns in since_ns.items():
            if self.wishes.covers(station := Station(sensor.network, sensor.station)):
                times_ns.setdefault(station, []).append(position_ns)
        median_ns = median_low([time_ns for own in times_ns.values() for time_ns in own] or [0])
        self._ring_oldest_ns = median_ns - MOST_BEHIND_NS
        earliest_ns = {
            station: max(min(own), min(max(own), median_ns) - MOST_BEHIND_NS) for station, own in times_ns.items()
        }
        start = settings.start and settings.start.replace(tzinfo=settings.start.tzinfo or UTC)
        start_ns = None if start is None else int(start.timestamp()) * NS_PER_S
        self.positions = Positions(self.wishes.named, earliest_ns, start_ns)
        self.watch = Watch(self.name, settings.stale_s, self.positions.stations)
        self.misplaced = False
        """The connection has skipped data, and must be made anew."""
        self._fruitless = 0  # streams in a row that failed before any record
        self._globs = settings.channels
        self._unmatched = set(settings.channels)
        self._wanted = lru_cache(MOST_CHANNELS)(self._meet)
        self._doubtful: dict[ChannelId, dict[int, Packet]] = {}
        self._checked: dict[ChannelId, bool] = {}  # whether its records carry the Steim check
        self._warned: set[str] = set()

    @property
    def trouble(self) -> str:
        missing = [*self.watch.silent, *self._idle_globs()]
        return f"no data from {names(missing)}" if missing else ""

    def warn(self, topic: str, message: str) -> None:
        if topic not in self._warned and len(self._warned) < _MOST_WARNINGS:
            self._warned.add(topic)
            _log.warning("%s: %s", self.name, message)

    def spare_the_ring(self) -> None:
        """For a server that would send every station from the time of one that is long dead."""
        if behind := self.positions.not_before(self._ring_oldest_ns):
            since = format_time(self._ring_oldest_ns)
            self.warn("behind", f"asking for {names(behind)} only from {since}, a day before the other stations")

    def corrupt(self, what: str = "a record", records: int = 1) -> None:
        self.counts["corrupt_records"] += records
        self.warn("corrupt", f"left out {what} that is corrupt; further ones are only counted")

    def refused(self, station: Station) -> None:
        if station in self.positions.stations:
            self.watch.refused(station)
        else:
            advice = "" if station.plain else "; name the stations without wildcards"
            self.warn(f"{station} refused", f"the server refuses {station}{advice}")

    def failed(self, fruitless: bool) -> None:
        """A connection is lost; `fruitless` if it was streaming but had brought no record."""
        self._fruitless += fruitless
        if self._fruitless >= _FRUITLESS_STREAMS:
            self._fruitless = 0
            self.positions.reconsider(self.positions.stations)
        self.positions.forget_numbers(self.watch.silent)

    def take(self, data: Data, now_ns: int) -> list[Packet]:
        """What is wanted, sound and new."""
        self._fruitless = 0
        stretch, samples, checks_out = astuple(data.record)
        channel = stretch.channel
        station = _station(channel.network, channel.station)
        if samples is None or not self._wanted(channel):
            self.counts["skipped_records"] += 1
            self.positions.passed(station, data.number)
            return []
        packets = []
        for packet in self._sound(Packet(channel, stretch.start_ns, stretch.rate_hz, samples), checks_out):
            verdict = self.positions.judge(station, data.number, packet, now_ns)
            if verdict == "misplaced":
                self.misplaced = True
                break
            self.watch.heard(station, new=verdict == "new")
            self.counts["records" if verdict == "new" else "duplicate_records"] += 1
            packets += [packet] * (verdict == "new")
        return packets

    def name_idle_globs(self) -> None:
        for glob in self._idle_globs():
            self.warn(glob, f"no channel that matches {glob} has come in {self.stale_s:g} s")

    def _idle_globs(self) -> list[str]:
        """Those that nothing has matched, unless a silent station is named for it already."""
        if not self._unmatched or self.watch.now_s < self.stale_s:
            return []
        silent = self.watch.silent
        return [glob for glob in sorted(self._unmatched) if not any(map(Wishes([glob]).covers, silent))]

    def _meet(self, channel: ChannelId) -> bool:
        if not selected(channel, self._globs):
            return False
        if not seismic(channel):
            self.warn(channel.channel, f"left out the {channel.channel!r} channels, which record no ground motion")
            return False
        self._unmatched = {glob for glob in self._unmatched if not selected(channel, [glob])}
        return True

    def _sound(self, packet: Packet, checks_out: bool) -> list[Packet]:
        channel = packet.channel
        checked = self._checked.get(channel)
        if checked is None and len(self._checked) + len(self._doubtful) < MOST_CHANNELS:
            held = self._doubtful.pop(channel, {})
            if checks_out:
                self._checked[channel] = True
                if held:
                    self.corrupt(f"a record of {channel}", len(held))
                return [packet]
            held[packet.start_ns] = packet
            if len(held) < _UNCHECKED_RECORDS:
                self._doubtful[channel] = held
                return []
            self._checked[channel] = False
            self.warn(f"{channel} check", f"every record of {channel} fails its Steim check; kept as it is")
            return list(held.values())
        if checks_out or checked is False:
            return [packet]
        self.corrupt(f"a record of {channel}")
        return []
