"""From HELLO to END, as a generator that yields whenever it needs more bytes.

Each command waits for its answer: SeisComP 3 answers only the last of several that arrive together.
"""

import re
from collections.abc import Generator, Iterable
from typing import TypeVar

from nodes.formats.times import moment
from nodes.sources.seedlink.framing import Info, Parser, Remark, Trouble
from nodes.sources.seedlink.positions import Start
from nodes.sources.seedlink.subscription import Subscription
from nodes.sources.seedlink.watch import names
from nodes.sources.seedlink.wishes import Station
from pipeline.records import NS_PER_S

_T = TypeVar("_T")
Steps = Generator[None, None, _T]

_LARGEST_LIST_BYTES = 4 << 20  # some 30,000 stations
_NUMBERS = {3: 1 << 24, 4: 1 << 64}
_STATION_ELEMENT = re.compile(rb"<station\s[^<>]*")
_ATTRIBUTE = re.compile(rb"""\s(name|network)\s*=\s*["']\s*+([\w-]*)\s*["']""")  # *+ keeps it linear in the blanks
_CAT_LINE = re.compile(r"(\w{1,2}) +([\w-]+)")


class Unanswered(Exception):
    """Thrown into the steps when the server has been silent for too long."""


class StationList:
    """The answer to version 3's INFO STATIONS. Only tags are looked for, so no entity is ever expanded."""

    def __init__(self) -> None:
        self._text = bytearray()

    def add(self, info: Info) -> list[Station] | None:
        """The stations, once the answer is whole. Raises Trouble."""
        self._text += info.text
        if len(self._text) > _LARGEST_LIST_BYTES:
            raise Trouble(f"its list of stations is over {_LARGEST_LIST_BYTES >> 20} MB; name them without wildcards")
        if not info.last:
            return None
        text, self._text = bytes(self._text), bytearray()
        rows = (dict(_ATTRIBUTE.findall(element)) for element in _STATION_ELEMENT.findall(text))
        return [Station(row.get(b"network", b"").decode(), row[b"name"].decode()) for row in rows if b"name" in row]


class Handshake:
    def __init__(self, subscription: Subscription, parser: Parser, outgoing: bytearray) -> None:
        self.listed_by: str | None = None
        """INFO or CAT, where the wildcards were matched here, and so miss stations that are added later."""
        self.asked: set[Station] = set()
        self.refused: list[Station] = []
        self.progress = 0
        """Grows with each answer, or part of one."""
        self._subscription, self._parser, self._outgoing = subscription, parser, outgoing
        self._positions, self._wishes = subscription.positions, subscription.wishes
        self._ringserver = False

    def steps(self) -> Steps[None]:
        """Raises Trouble."""
        self._send("HELLO")
        greeting = yield from self._line()
        if "seedlink" not in greeting.lower():
            raise Trouble(f"it does not speak SeedLink: it answers {greeting[:60]!r}")
        yield from self._line()
        if "SLPROTO:4." in greeting and (yield from self._accepts("SLPROTO 4.0")):
            self._parser.version = 4
            yield from self._accepts("USERAGENT asp-seismic/1")
        self._positions.ring = self._ringserver = "ringserver" in greeting.lower()
        listed = None
        known, patterns = [station for station in self._positions.stations if station.plain], self._wishes.patterns
        if self._ringserver:
            accepted = yield from self._ask_ring()
        else:
            if patterns and self._parser.version == 3 and (listed := (yield from self._list())) is not None:
                known, patterns = [*known, *self.wanted(listed)], []
            accepted = False
            for station in dict.fromkeys([*known, *patterns]):
                accepted |= yield from self._ask(station, self._positions.ask(station))
        if accepted:
            self._send("END")
        elif self._parser.version == 3 and listed is None and (patterns or (yield from self._list()) is None):
            yield from self._ask_only_station()
        else:
            raise Trouble(f"it offers none of {names([*self._wishes.named, *self._wishes.patterns])}")

    def wanted(self, listed: Iterable[Station]) -> list[Station]:
        return [station for station in listed if station.plain and self._wishes.covers(station)]

    def _ask_ring(self) -> Steps[bool]:
        """One number places the reader, and the time stands in if the ring does not hold that."""
        self._subscription.spare_the_ring()
        starts, latest = self._positions.ask(None), self._positions.latest
        unnumbered = [start for start in starts if start.number is None]
        accepted = False
        for station in dict.fromkeys([*([latest] if latest else []), *self._wishes.named, *self._wishes.patterns]):
            accepted |= yield from self._ask(station, starts if station == latest else unnumbered)
        return accepted

    def _ask(self, station: Station, starts: list[Start]) -> Steps[bool]:
        version = self._parser.version
        command = f"STATION {station.network}_{station.code}"
        if version == 3:
            command = f"STATION {station.code} {station.network}".strip()
        self.asked.add(station)
        if (yield from self._accepts(command)):
            yield from self._select([station])
            for start in starts:
                if (yield from self._accepts(_data_command(start, version))):
                    return True
                if start.time_ns is not None:
                    self._subscription.warn("time", "the server refuses a request by time; gaps may go unfilled")
                if self._ringserver:  # there a refusal closes the station, and DATA alone would start the stream
                    yield from self._accepts(command)
        self.refused.append(station)
        return False

    def _ask_only_station(self) -> Steps[None]:
        """Uni-station mode, in which the request has no answer and starts the stream."""
        self._positions.ring = True
        if not (yield from self._select([*self._wishes.named, *self._wishes.patterns])):
            raise Trouble("it accepts neither STATION nor SELECT")
        self.refused.clear()
        self._send(_data_command(self._positions.ask(None)[0], 3))

    def _select(self, stations: list[Station]) -> Steps[bool]:
        version = self._parser.version
        for selector in self._wishes.selectors(stations, version, dashes=self._ringserver):
            if not (yield from self._accepts(f"SELECT {selector}")):
                return (yield from self._accepts("SELECT *" if version == 4 else "SELECT ???"))
        return True

    def _list(self) -> Steps[list[Station] | None]:
        for way, steps in (("INFO", self._info), ("CAT", self._cat)):
            try:
                if (stations := (yield from steps())) is not None:
                    self.listed_by = way
                    return stations
            except Unanswered:  # small servers ignore what they do not know
                self._parser.clear()
        return None

    def _info(self) -> Steps[list[Station] | None]:
        self._send("INFO STATIONS")
        answer = StationList()
        while not isinstance(frame := self._parser.frame(), Remark):
            if frame is None:
                yield
            elif isinstance(frame, Info):
                self.progress += bool(frame.text)
                if (stations := answer.add(frame)) is not None:
                    return stations or None
        return None

    def _cat(self) -> Steps[list[Station] | None]:
        self._send("CAT")
        stations: list[Station] = []
        size = 0
        while (line := (yield from self._line(listing=True))) != "END":
            if match := _CAT_LINE.match(line):
                stations.append(Station(match[1], match[2]))
            if not stations:
                return None
            if (size := size + len(line) + 2) > _LARGEST_LIST_BYTES:
                raise Trouble("its list of stations has no end")
        return stations

    def _accepts(self, command: str) -> Steps[bool]:
        self._send(command)
        answer = (yield from self._line()) or (yield from self._line())  # some end a listing with a line end
        if not answer.startswith(("OK", "ERROR")):
            raise Trouble(f"it answers {answer[:60]!r} to {command}")
        return answer.startswith("OK")

    def _line(self, listing: bool = False) -> Steps[str]:
        while (line := self._parser.line(listing)) is None:
            yield
        self.progress += 1
        return line

    def _send(self, command: str) -> None:
        self._outgoing += f"{command}\r\n".encode()


def _data_command(start: Start, version: int) -> str:
    """A number goes alone: with a time beside it, servers hold back a station's older data or disregard the number."""
    if start.number is not None:
        number = start.number % _NUMBERS[version]
        return f"DATA {number}" if version == 4 else f"DATA {number:06X}"
    if start.time_ns is None:
        return "DATA"
    since = moment(max(start.time_ns // NS_PER_S, 0) * NS_PER_S)
    return f"DATA ALL {since:%Y-%m-%dT%H:%M:%S}Z" if version == 4 else f"TIME {since:%Y,%m,%d,%H,%M,%S}"
