"""What the phase files of other locators share: one label for each station, and one P and one S there."""

import itertools
import logging
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from nodes.formats.writing import fixed
from nodes.listing import listing
from nodes.terminal import counted
from pipeline.earth.stations import Network
from pipeline.records import Arrival, ChannelId, Event, Phase

_log = logging.getLogger(__name__)

STATION_COLUMNS = ("label", "network", "station", "latitude", "longitude", "sensor_elevation_m")
_UNFIT = re.compile(r"[^A-Za-z0-9_-]|^-")
_EXAMPLES = 3


class Readings:
    """Labels follow from the network alone, so they are the same in every export of a catalogue."""

    def __init__(self, network: Network, format_name: str, longest: int) -> None:
        self._network, self._format_name, self._longest = network, format_name, longest
        codes = Counter(station.code for station in network.stations)
        own = {code for code, times in codes.items() if times == 1 and self._fits(code)}
        self._taken = set(codes)
        self._labels = [
            each.code if each.code in own else self._new_label(each.network, each.code) for each in network.stations
        ]
        self._unlisted: dict[tuple[str, str], str] = {}
        self._renamed: dict[str, str] = {}
        self._counts: Counter[str] = Counter()
        self._examples: defaultdict[str, list[str]] = defaultdict(list)

    def of(self, event: Event) -> dict[str, dict[Phase, Arrival]]:
        """By label, the earliest first."""
        found: dict[str, dict[Phase, Arrival]] = {}
        repeated = False
        for arrival in sorted(event.origin.arrivals, key=lambda each: each.pick.time_ns):
            phases = found.setdefault(self.label(arrival.pick.channel, arrival.pick.time_ns), {})
            rival = phases.setdefault(arrival.pick.phase, arrival)
            repeated |= rival is not arrival
            if arrival.weight > rival.weight:
                phases[arrival.pick.phase] = arrival
        if repeated:
            self.note(event, "takes one P and one S from a station, so only the weightiest were kept")
        return found

    def label(self, channel: ChannelId, time_ns: int) -> str:
        index, codes = self._network.find(channel, time_ns), (channel.network, channel.station)
        if index is None and codes not in self._unlisted:  # a station that has since left a live network
            self._unlisted[codes] = self._new_label(*codes, plain=True)
        label = self._unlisted[codes] if index is None else self._labels[index]
        if label != channel.station:
            self._renamed[label] = channel.station_name
        return label

    def note(self, event: Event, limit: str) -> None:
        """`limit` completes a sentence that begins with the format's name."""
        if event.id not in self._examples[limit][-1:]:
            self._counts[limit] += 1
            self._examples[limit][_EXAMPLES:] = [event.id]

    def name_losses(self) -> None:
        if self._renamed:
            names = [f"{name} is {label}" for label, name in sorted(self._renamed.items())]
            rule = f"needs unique station codes of at most {self._longest} plain characters"
            _log.warning("%s %s: %s", self._format_name, rule, listing(names, len(names)))
        for limit, count in self._counts.items():
            examples = ", ".join(self._examples[limit][:_EXAMPLES]) + ", ..." * (count > _EXAMPLES)
            _log.warning("%s %s (%s: %s)", self._format_name, limit, counted(count, "event"), examples)

    def station_rows(self) -> Iterator[Sequence[object]]:
        for label, each in zip(self._labels, self._network.stations, strict=True):
            place = (fixed(degrees, 9) for degrees in self._network.frame.to_degrees(each.x_km, each.y_km))
            yield label, each.network, each.code, *place, fixed(-1000 * each.depth_km, 4)
        for codes, label in self._unlisted.items():
            yield label, *codes, "", "", ""

    def _fits(self, code: str) -> bool:
        return 0 < len(code) <= self._longest and not _UNFIT.search(code)

    def _new_label(self, network: str, code: str, plain: bool = False) -> str:
        stem = re.sub(r"[^A-Za-z0-9]", "", code) or "S"
        numbered = (f"{stem[: self._longest - len(str(number))]}{number}" for number in itertools.count(1))
        ends = stem if len(stem) <= self._longest else stem[: self._longest - 2] + stem[-2:]  # often a serial number
        names = itertools.chain([code] * plain, [network + code] * self._fits(code), [ends], numbered)
        label = next(each for each in names if self._fits(each) and each not in self._taken)
        self._taken.add(label)
        return label


def weight(arrival: Arrival) -> float:
    """From 0 to 1. A pick that came with a weight and no uncertainty keeps that weight, unless it was left out."""
    return arrival.pick.weight if arrival.weight > 0 and not arrival.pick.sigma_s else arrival.weight
