"""When an event's waves, and those of its neighbours in time, pass each station that picked it."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from pipeline.earth.rays import trace_rays
from pipeline.earth.stations import STEEP_DEG, Station
from pipeline.records import NS_PER_S, PHASES, ChannelId
from pipeline.sizes import Magnitude, MagnitudeKind, StationMagnitude
from pipeline.source.averaging import robust_magnitude
from pipeline.source.observations import Observations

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


class Passage(NamedTuple):
    station: Station
    epicentral_km: float
    hypocentral_km: float
    own: Waves
    others: list[Waves]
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


def passages(seen: Observations) -> list[Passage]:
    """Of the stations that have summaries and a pick that counts."""
    network, origin = seen.network, seen.origin
    picked: dict[int, dict[str, float]] = defaultdict(dict)
    for arrival in origin.arrivals:
        pick = arrival.pick
        if arrival.weight > 0 and (index := network.find(pick.channel, pick.time_ns)) is not None:
            picked[index].setdefault(pick.phase, (pick.time_ns - origin.time_ns) / NS_PER_S)
    channels = defaultdict(list)
    for channel in sorted(seen.summaries):
        if seen.summaries[channel] and (index := network.find(channel, origin.time_ns)) in picked:
            channels[index].append(channel)
    indices = [index for index in sorted(picked) if index in channels]
    if not indices:
        return []
    origins, places = [origin, *seen.others], network.positions_km[indices]
    sources = np.array([(each.x_km, each.y_km, each.depth_km) for each in origins])
    across_km = np.linalg.norm(places[:, None, :2] - sources[:, :2], axis=2)
    p_s, s_s = (trace_rays(seen.model, phase, across_km, sources[:, 2], places[:, 2:]).time_s for phase in PHASES)
    lags_s, delays_s = [(each.time_ns - origin.time_ns) / NS_PER_S for each in origins], network.corrections_s[indices]
    times_s = (p_s + lags_s + delays_s[:, :1], s_s + lags_s + delays_s[:, 1:], LEAST_TRAIN_S + TRAIN_SHARE * s_s)
    found = []
    for index, km, rows in zip(indices, across_km[:, 0].tolist(), np.stack(times_s, axis=2).tolist(), strict=True):
        own, *others = map(Waves._make, rows)
        own = Waves(picked[index].get("P", own.p_s), picked[index].get("S", own.s_s), own.train_s)
        station = network.stations[index]
        level = [each for each in channels[index] if _is_horizontal(seen, each)]
        steep = [each for each in channels[index] if each not in level]
        found.append(
            Passage(station, km, float(np.hypot(km, station.depth_km - origin.depth_km)), own, others, level, steep)
        )
    return found


def _is_horizontal(seen: Observations, channel: ChannelId) -> bool:
    orientation = seen.network.orientation(channel, seen.origin.time_ns)
    return abs(orientation[1]) <= STEEP_DEG if orientation else channel.channel.endswith(tuple("12XYRT"))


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
