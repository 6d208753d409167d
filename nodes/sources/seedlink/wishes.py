"""Channel globs as the patterns of STATION and SELECT. These may take more than the globs, never less."""

import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from itertools import combinations, product
from string import ascii_uppercase, digits
from typing import NamedTuple

from nodes.sources.selection import glob_parts

_MOST_SPELLINGS = 10  # of a code with [classes]; each costs a round trip
_TOKEN = re.compile(r"\[!?.[^\]]*\]|.", re.DOTALL)
_PLAIN = re.compile(r"[\w-]{0,16}", re.ASCII)


class Station(NamedTuple):
    """Codes, or patterns of them."""

    network: str
    code: str

    def __str__(self) -> str:
        return f"{self.network}.{self.code}".lstrip(".")

    @property
    def plain(self) -> bool:
        """One station, with codes that are safe in a command."""
        return bool(self.code) and all(map(_PLAIN.fullmatch, self))


class Wishes:
    def __init__(self, globs: Sequence[str]) -> None:
        self._globs = [_split(glob) for glob in globs]
        stations = dict.fromkeys(Station(*glob[:2]) for glob in self._globs)
        self.named = [station for station in stations if station.plain]
        self.patterns = list(
            dict.fromkeys(
                Station(*codes)
                for station in stations
                if not station.plain
                for codes in product(*map(_spellings, station))
            )
        )
        """For the stations that are not named, with no wildcards but `*` and `?`."""

    def covers(self, station: Station) -> bool:
        return any(_matches(station, glob) for glob in self._globs)

    def selectors(self, stations: Iterable[Station], version: int, dashes: bool = False) -> list[str]:
        """Empty for all channels. With `dashes`, version 3 can name the empty location.

        A station goes to the first pattern that fits it, so a pattern takes the channels of each glob that it meets.
        """
        selectors = dict.fromkeys(
            _selector_v4(location, letters) if version == 4 else _selector_v3(location, letters, dashes)
            for station in stations
            for glob in self._globs
            if (_matches(station, glob) if station.plain else all(map(_may_meet, station, glob)))
            for location in _spellings(glob[2])
            for channel in _spellings(glob[3])
            for letters in _three_letters(channel)
        )
        return [] if {"*_*_*_*", "???"} & selectors.keys() else list(selectors)


def _split(glob: str) -> list[str]:
    """Four patterns. In a shorter glob a star may also stand for dots, which leaves all that follows it open."""
    parts = glob_parts(glob)
    if len(parts) < 4 and "*" in glob:
        parts = ".".join(parts).partition("*")[0].split(".")
        parts[-1] += "*"
    return [*parts, "*", "*", "*"][:4]


def _matches(station: Station, glob: list[str]) -> bool:
    return all(map(fnmatchcase, map(str.upper, station), glob))


def _may_meet(first: str, second: str) -> bool:
    """False only where two patterns differ before their first wildcard."""
    first, second = (re.split(r"[*?\[]", pattern)[0] for pattern in (first, second))
    return first.startswith(second) or second.startswith(first)


def _spellings(pattern: str) -> list[str]:
    """Without classes: small ones are spelled out, and `?` stands for the others and for odd characters."""
    spellings = [""]
    for token in _TOKEN.findall(re.sub(r"\*+", "*", pattern)):
        choices = [token] if token in f"*{ascii_uppercase}{digits}" and len(token) == 1 else ["?"]
        if re.fullmatch(r"\[(?:[A-Z](?:-[A-Z])?|[0-9](?:-[0-9])?)+\]", token):
            members = [letter for letter in ascii_uppercase + digits if fnmatchcase(letter, token)]
            choices = members if 0 < len(members) * len(spellings) <= _MOST_SPELLINGS else choices
        spellings = [spelling + choice for spelling in spellings for choice in choices]
    return spellings


def _three_letters(pattern: str) -> list[str]:
    """Each way to lay a channel pattern over band, source and subsource, with `*` for a place that is open."""
    fixed = pattern.replace("*", "")
    ways = []
    for places in combinations(range(3), len(fixed)):
        way = "".join(fixed[places.index(place)] if place in places else "*" for place in range(3))
        if fnmatchcase(way.replace("*", "#"), pattern):
            ways.append(way)
    return ways or ["***"]


def _selector_v4(location: str, letters: str) -> str:
    return "_".join([location, *letters])


def _selector_v3(location: str, letters: str, dashes: bool) -> str:
    """Servers disagree on whether `?` matches a blank, so a location is named only where it must be two long."""
    if dashes and not location:
        location = "--"
    elif len(location) != 2 or "*" in location or location == "??":
        location = ""
    return location + letters.replace("*", "?")
