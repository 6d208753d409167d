"""When an event's waves, and those of its neighbours in time, pass each station that picked it."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from pipeline.earth.stations import STEEP_DEG, Network, Station
from pipeline.records import NS_PER_S, PHASES, ChannelId
from pipeline.sizes import Magnitude, MagnitudeKind, StationMagnitude
from pipeline.source.averaging import robust_magnitude
from pipeline.source.cells import Records
from pipeline.source.observations import Observations
from pipeline.source.timetable import timetables

EARLY_SHARE = 0.05
"""Of the P travel time: how much sooner than its pick or prediction a wave may begin."""
TRAIN_SHARE, LEAST_TRAIN_S = 0.5, 0.5
"""The S waves last this share of their travel time, and this much more."""
FARTHEST_KM = 1000.0
"""Where local scales end."""
MOST_MIXED = 5
"""Readings lost to another event, for each that is kept. Beyond that, the few that stand out may be its too."""

CLIPPED = "clipped"
GAPPED = "a gap or flat data"
NOISY = "too near the noise"
OVERLAPPED = "mixed with another event"
NO_RESPONSE = "no instrument response"
OUT_OF_RANGE = "outside the distances that the scale is made for"


class Waves(NamedTuple):
    """In seconds after the origin of the event that is being sized."""

    p_s: float
    s_s: float
    train_s: float

    @property
    def strongest_s(self) -> float:
        """By when the strongest shaking has usually come."""
        return self.s_s + self.train_s / 2

    @property
    def end_s(self) -> float:
        return self.s_s + self.train_s

    @property
    def ringing_s(self) -> float:
        """Until when its coda may still be loud."""
        return self.end_s + 2 * self.train_s


_MARKS = (*Waves._fields, "strongest_s", "end_s", "ringing_s")
_WAVES = np.dtype([(name, float) for name in _MARKS])


class Passage(NamedTuple):
    station: Station
    epicentral_km: float
    hypocentral_km: float
    own: Waves
    waves: Records
    """For compiled code, with the fields and properties of `Waves`: its own, and then the other events'."""
    horizontals: list[ChannelId]
    verticals: list[ChannelId]
    """With the channels of unknown orientation."""

    @property
    def start_s(self) -> float:
        """All before this is free of the event."""
        return self.own.p_s * (1 - EARLY_SHARE)

    def in_range(self, min_distance_km: float) -> bool:
        return min_distance_km <= self.hypocentral_km <= FARTHEST_KM

    def term(self, terms: Mapping[str, float]) -> float:
        return terms.get(self.station.name, terms.get(self.station.code, 0.0))


@lru_cache(maxsize=1)  # each magnitude asks in turn
def passages(seen: Observations) -> list[Passage]:
    """Of the stations that have summaries and a pick that counts."""
    network, origin, tables = seen.network, seen.origin, timetables(seen)
    picked = {(index, each.pick.phase): each.pick.time_ns for each, index in reversed(tables[0].counted)}
    summarised = tuple([channel for channel, own in seen.summaries.items() if own])
    channels = _channels(network, summarised, network.unchanged_since_ns(origin.time_ns))
    indices = sorted({index for index, _ in picked if index in channels})
    if not indices:
        return []
    lags_s = [(each.origin_ns - origin.time_ns) / NS_PER_S for each in tables]
    travel_s = np.array([each.travel_s for each in tables]).T
    times_s = travel_s + lags_s + network.corrections_s.T[..., None]
    for (index, phase), time_ns in picked.items():
        times_s[PHASES.index(phase), index, 0] = (time_ns - origin.time_ns) / NS_PER_S
    every = Waves(*times_s, LEAST_TRAIN_S + TRAIN_SHARE * travel_s[1])  # type: ignore[call-arg]
    waves = np.empty(travel_s.shape[1:], _WAVES)
    for name in _MARKS:
        waves[name] = getattr(every, name)
    ranges_km, own_s, found = tables[0].ranges_km.tolist(), np.array(every)[..., 0].T.tolist(), []
    for index in indices:
        station, km = network.stations[index], ranges_km[index]
        slant_km = math.hypot(km, station.depth_km - origin.depth_km)
        found.append(Passage(station, km, slant_km, Waves(*own_s[index]), waves[index], *channels[index]))
    return found


@lru_cache(maxsize=2)
def _channels(
    network: Network, channels: tuple[ChannelId, ...], time_ns: int
) -> dict[int, tuple[list[ChannelId], list[ChannelId]]]:
    """By station, its horizontals and the others."""
    by_station, split = defaultdict(list), {}
    for channel in sorted(channels):
        if (index := network.find(channel, time_ns)) is not None:
            by_station[index].append(channel)
    for index, here in by_station.items():
        level = [each for each in here if _is_horizontal(network.orientation(each, time_ns), each, here)]
        split[index] = level, [each for each in here if each not in level]
    return split


def _is_horizontal(
    orientation: tuple[float, float] | None, channel: ChannelId, neighbours: Sequence[ChannelId]
) -> bool:
    if orientation:
        return abs(orientation[1]) <= STEEP_DEG
    if channel.channel.endswith("3"):  # the vertical of 1, 2, 3, but not of Z, 2, 3
        return {each.channel[-1:] for each in neighbours if each.sensor == channel.sensor} - {"2"} == {"Z", "3"}
    return channel.channel.endswith(tuple("12XYRT"))


def combine(kind: MagnitudeKind, seen: Observations, readings: Sequence[StationMagnitude]) -> Magnitude:
    reasons = Counter(each.reason for each in readings)
    if reasons[OVERLAPPED] > MOST_MIXED * reasons[""]:
        readings = [replace(each, reason=each.reason or OVERLAPPED) for each in readings]
    return robust_magnitude(kind, readings, _why_none(seen, readings))


def _why_none(seen: Observations, readings: Sequence[StationMagnitude]) -> str:
    """The readings' reasons, the commonest first."""
    reasons = Counter(each.reason for each in readings if each.reason).most_common()
    if len(reasons) > 1:
        return "no usable reading: " + "; ".join(f"{reason} ({count})" for reason, count in reasons)
    return (
        reasons[0][0]
        if reasons
        else "no waveforms at the stations that picked it"
        if seen.summaries
        else "no waveforms"
    )
