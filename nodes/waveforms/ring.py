"""A node's recent waveforms, as an SDS archive that never outgrows its size."""

import logging
import os
import shutil
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, timedelta
from pathlib import Path
from statistics import median_low
from typing import Literal

import msgspec
from msgspec import Struct

from nodes.formats.packing import pack
from nodes.formats.times import DAY_NS
from nodes.link.messages import START_OF_TIME_NS
from nodes.waveforms import OWN_PREFIX
from nodes.waveforms.dayfile import DayFile
from nodes.waveforms.shelf import file_name
from nodes.waveforms.trimming import joined, trimmed
from pipeline.records import END_OF_TIME_NS, ChannelId, Packet

_log = logging.getLogger(__name__)

KEPT_SHARE = 0.5
"""Of its size, what a full ring keeps at least when it makes room. More would mean more copying within a day."""
FORGET_AFTER_S = 3600.0
"""What is known of a file that is not used."""
_MOST_TOPICS = 100

Key = tuple[int, ChannelId]
"""A day since 1970, and a channel."""


class Ledger(Struct, frozen=True):
    """A file is listed before it is made. The ring touches no other."""

    version: Literal[1]
    files: list[Key]
    deleted_ns: int


class Ring:
    """Making one does no I/O. Its methods block, and are for one thread at a time."""

    def __init__(self, folder: Path, node: str, capacity_bytes: int, reserve_bytes: int) -> None:
        self.counts: Counter[str] = Counter()
        self.trouble = ""
        """Why the last write left something out."""
        self.deleted_ns = START_OF_TIME_NS
        """Data before this has made room for newer."""
        self.size_bytes = 0
        self._folder, self._capacity_bytes, self._reserve_bytes = folder, capacity_bytes, reserve_bytes
        self._ledger = folder / f"{OWN_PREFIX}ring-{file_name(node)}"
        self._days: dict[int, dict[ChannelId, int]] = {}  # the size of each file
        self._known: dict[Key, tuple[DayFile, float]] = {}  # with the time of its last use
        self._latest: dict[ChannelId, int] = {}  # the day that was last written
        self._topics: set[str] = set()
        self._opened = False

    def write(self, packets: list[Packet]) -> None:
        """In any order. What is here already is passed over, and what cannot be written is counted."""
        self.trouble = ""
        try:
            self._open()
            news = self._news(packets)
        except OSError as error:
            self._lose(packets, f"it cannot be used: {error.strerror}")
        else:
            self._write(news)
        stale_s = time.monotonic() - FORGET_AFTER_S
        self._known = {key: entry for key, entry in self._known.items() if entry[1] > stale_s}

    def cut(self, start_ns: int, end_ns: int) -> Iterator[Packet]:
        """In order of channel. They may overlap, and reach beyond the span. Raises OSError."""
        self._open()
        days = [day for day in self._days if start_ns // DAY_NS <= day <= end_ns // DAY_NS]
        keys = [(day, channel) for day in days for channel in self._days[day]]
        for key in sorted(keys, key=lambda each: each[::-1]):
            yield from self._file(key).cut(start_ns, end_ns)

    def reaches(self, time_ns: int) -> bool:
        """Whether every channel of that day and the day before has data as late as a time. Raises OSError."""
        self._open()
        last = time_ns // DAY_NS
        days = {channel: day for day in sorted(self._days) if day >= last - 1 for channel in self._days[day]}
        ends_ns = (self._file((day, channel)).end_ns or START_OF_TIME_NS for channel, day in days.items())
        return min(ends_ns, default=START_OF_TIME_NS) >= time_ns

    def _open(self) -> None:
        if self._opened:
            return
        self._folder.mkdir(parents=True, exist_ok=True)
        ledger = Ledger(1, [], START_OF_TIME_NS)
        try:
            ledger = msgspec.json.decode(self._ledger.read_bytes(), type=Ledger)
        except FileNotFoundError:
            pass
        except msgspec.DecodeError as error:
            _log.warning(
                "%s: cannot be read (%s), so the files that it lists are left as they are", self._ledger, error
            )
        self.deleted_ns = ledger.deleted_ns
        for key in ledger.files:
            if (path := self._path(key)).is_file():
                self._resize(key, path.stat().st_size)
        self._opened = True

    def _news(self, packets: list[Packet]) -> dict[Key, list[Packet]]:
        offered: dict[Key, list[Packet]] = defaultdict(list)
        by_channel: dict[ChannelId, list[Packet]] = defaultdict(list)
        for packet in packets:
            if len(packet.samples):
                by_channel[packet.channel].append(packet)
        for run in (run for own in by_channel.values() for run in joined(own)):
            for day in range(run.start_ns // DAY_NS, run.end_ns // DAY_NS + 1):
                if part := trimmed(run, day * DAY_NS, (day + 1) * DAY_NS):
                    offered[day, run.channel].append(part)
        news = {}
        for key, parts in sorted(offered.items()):
            if not self._owns(key) and os.path.lexists(self._path(key)):
                self._lose(parts, "it leaves alone the files that it did not make", self._path(key))
            elif runs := [new for run in parts for new in self._file(key).lacking(run)]:
                news[key], self._latest[key[1]] = runs, key[0]
        return news

    def _write(self, news: dict[Key, list[Packet]]) -> None:
        contents = {}
        for key, runs in news.items():
            try:
                contents[key] = b"".join(map(pack, runs))
            except ValueError as error:
                self._lose(runs, str(error))
        news = {key: news[key] for key in contents}
        size_bytes = sum(map(len, contents.values()))
        if size_bytes > (1 - KEPT_SHARE) * self._capacity_bytes and all(halves := _halves(news)):
            for half in halves:
                self._write(half)
            return
        try:
            if contents and (obstacle := self._make_room(size_bytes)):
                self._lose([run for runs in news.values() for run in runs], obstacle)
                return
            self._enter([key for key in contents if not self._owns(key)])
            for key, content in contents.items():
                (file := self._file(key)).append(content, news[key])
                self._resize(key, file.size_bytes)
                del news[key]
        except OSError as error:
            self._lose([run for runs in news.values() for run in runs], f"it cannot be written: {error.strerror}")

    def _make_room(self, size_bytes: int) -> str:
        """Returns why there is none, if so."""
        disk_bytes = self.size_bytes + shutil.disk_usage(self._folder).free - self._reserve_bytes
        if size_bytes > self._capacity_bytes:
            return "its size_mb is too small for one record of each channel"
        if size_bytes > disk_bytes:
            return f"the disk is full, but for the {self._reserve_bytes / 1e6:.0f} MB that are left to the spool"
        limit_bytes = min(self._capacity_bytes, disk_bytes)
        if self.size_bytes + size_bytes > limit_bytes:
            if disk_bytes < self._capacity_bytes:
                self.counts["ring_short_of_disk"] += 1
                self._warn("short", f"the ring in {self._folder} keeps less than its size, as the disk is nearly full")
            while self.size_bytes + size_bytes > limit_bytes:
                self._drop_oldest(min(int(KEPT_SHARE * limit_bytes), limit_bytes - size_bytes))
            self._save([])
        return ""

    def _drop_oldest(self, floor_bytes: int) -> None:
        """A whole day, or so much of it that the ring is down to the floor."""
        # Packets dated in the future would never be the oldest. The date alone cannot tell, as it may be wrong too.
        today = max(time.time_ns() // DAY_NS, median_low(self._latest.values() or [0]))
        future = max(self._days) > today + 1
        day = max(self._days) if future else min(self._days)
        sizes, until_ns, excess_bytes = dict(self._days[day]), END_OF_TIME_NS, self.size_bytes - floor_bytes
        if not future and sum(sizes.values()) > excess_bytes:
            blocks = sorted((each.end_ns, each.size) for channel in sizes for each in self._file((day, channel)).blocks)
            for end_ns, size_bytes in blocks:
                if (excess_bytes := excess_bytes - size_bytes) <= 0:
                    until_ns = end_ns
                    break
        if not future:
            self.deleted_ns = max(self.deleted_ns, min(until_ns, (day + 1) * DAY_NS))
        for key in ((day, channel) for channel in sizes):
            shedding = until_ns < END_OF_TIME_NS and self._path(key).exists()
            file = self._file(key) if shedding else None
            self._known.pop(key, None)
            if file and (left_bytes := file.shed(until_ns)):
                self._resize(key, left_bytes)
            else:
                self._delete(key)

    def _delete(self, key: Key) -> None:
        (day, channel), path = key, self._path(key)
        path.unlink(missing_ok=True)
        self.size_bytes -= self._days[day].pop(channel)
        if not self._days[day]:
            del self._days[day]
        with suppress(OSError):
            for folder in path.relative_to(self._folder).parents[:-1]:
                (self._folder / folder).rmdir()

    def _enter(self, keys: list[Key]) -> None:
        if keys:
            self._save(keys)
            for key in keys:
                self._resize(key, 0)

    def _save(self, new: list[Key]) -> None:
        files = [(day, channel) for day, sizes in self._days.items() for channel in sizes]
        draft = self._ledger.with_name(f"{self._ledger.name}.draft")
        with draft.open("wb") as file:
            file.write(msgspec.json.encode(Ledger(1, files + new, self.deleted_ns)))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self._ledger)

    def _owns(self, key: Key) -> bool:
        return key[1] in self._days.get(key[0], ())

    def _resize(self, key: Key, size_bytes: int) -> None:
        sizes = self._days.setdefault(key[0], {})
        self.size_bytes += size_bytes - sizes.get(key[1], 0)
        sizes[key[1]] = size_bytes

    def _file(self, key: Key) -> DayFile:
        file = self._known.get(key, (None,))[0]
        path = file.path if file else self._path(key)
        if file is None or file.size_bytes != (path.stat().st_size if path.exists() else 0):  # someone has tidied up
            file = DayFile(path, self._warn)
            if self._owns(key):
                self._resize(key, file.size_bytes)
        self._known[key] = file, time.monotonic()
        return file

    def _path(self, key: Key) -> Path:
        day, channel = date(1970, 1, 1) + timedelta(days=key[0]), key[1]
        codes = [code and file_name(code).replace(".", "%2E") for code in msgspec.structs.astuple(channel)]
        return self._folder.joinpath(
            f"{day:%Y}", codes[0], codes[1], f"{codes[3]}.D", f"{'.'.join(codes)}.D.{day:%Y.%j}"
        )

    def _lose(self, packets: list[Packet], cause: str, example: Path | None = None) -> None:
        self.counts["ring_lost_samples"] += sum(len(packet.samples) for packet in packets)
        self.trouble = f"the ring in {self._folder} is losing data: {cause}" + (
            f", such as {example}" if example else ""
        )
        self._warn(cause, self.trouble)

    def _warn(self, topic: str, message: str) -> None:
        if topic not in self._topics and len(self._topics) < _MOST_TOPICS:
            self._topics.add(topic)
            _log.warning("%s", message)


def _halves(news: dict[Key, list[Packet]]) -> list[dict[Key, list[Packet]]]:
    """The earlier and the later. One is empty where that would only leave more records part empty."""
    middle_ns = median_low((run.start_ns + run.end_ns) // 2 for runs in news.values() for run in runs)
    halves: list[dict[Key, list[Packet]]] = [{}, {}]
    for key, runs in news.items():
        for run in runs:
            for half, span_ns in zip(halves, ((run.start_ns, middle_ns), (middle_ns, run.end_ns)), strict=True):
                if part := trimmed(run, *span_ns):
                    half.setdefault(key, []).append(part)
    return halves if max(sum(len(run.samples) for run in runs) for runs in news.values()) > 512 else [news, {}]
