"""Which stations are silent, and when to ask for them again."""

import logging
from collections.abc import Iterable

from nodes.listing import listing
from nodes.sources.seedlink.history import MOST_CHANNELS
from nodes.sources.seedlink.wishes import Station

_LONGEST_WAIT = 32  # times `stale_s`: about an hour
_NAMES_SHOWN = 8
_log = logging.getLogger(__name__)


class _Pulse:
    def __init__(self, now_s: float) -> None:
        self.heard_s = now_s
        self.silent = False
        self.due_s = 0.0
        self.wait_s = 0.0


class Watch:
    """Its clock runs only while the source waits on a working connection: an outage or a busy node makes none stale."""

    def __init__(self, name: str, stale_s: float, expected: Iterable[Station]) -> None:
        self.now_s = 0.0
        self._name, self._stale_s = name, stale_s
        self._pulses = {station: _Pulse(0.0) for station in expected}
        self._asked_s = 0.0

    @property
    def silent(self) -> list[Station]:
        return [station for station, pulse in self._pulses.items() if pulse.silent]

    @property
    def lively(self) -> list[Station]:
        return [station for station, pulse in self._pulses.items() if not pulse.silent]

    def heard(self, station: Station, new: bool) -> None:
        """A second copy shows that the server is at work on the station, but not that the station is back."""
        if (pulse := self._pulses.get(station)) is None:
            if len(self._pulses) < MOST_CHANNELS:
                self._pulses[station] = _Pulse(self.now_s)
            return
        pulse.heard_s = self.now_s
        if new and pulse.silent:
            pulse.silent = False
            _log.warning("%s: %s is sending now", self._name, station)

    def refused(self, station: Station) -> None:
        pulse = self._pulses.setdefault(station, _Pulse(self.now_s))
        if not pulse.silent:
            pulse.silent = True
            _log.warning("%s: the server does not offer %s; asking again now and then", self._name, station)

    def due(self) -> list[Station]:
        """Names those that have fallen silent. If it is time to ask again for any, returns all that are silent."""
        stale = {s: pulse for s, pulse in self._pulses.items() if self.now_s - pulse.heard_s >= self._stale_s}
        if fallen := [station for station, pulse in stale.items() if not pulse.silent]:
            _log.warning("%s: no data from %s for %g s; asking again", self._name, names(fallen), self._stale_s)
        longest_s = _LONGEST_WAIT * self._stale_s
        for station in fallen:
            pulse = stale[station]
            pulse.silent = True
            if self.now_s - pulse.due_s >= longest_s:  # one that comes and goes keeps its back-off
                pulse.wait_s = 0.0
        if self.now_s - self._asked_s < self._stale_s or all(self.now_s < pulse.due_s for pulse in stale.values()):
            return []
        self._asked_s = self.now_s
        for pulse in stale.values():
            pulse.wait_s = min(2 * (pulse.wait_s or self._stale_s), longest_s)
            pulse.due_s = self.now_s + pulse.wait_s
        return list(stale)


def names(things: Iterable[object]) -> str:
    return listing(sorted(map(str, things)), _NAMES_SHOWN)
