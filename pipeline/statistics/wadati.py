"""Vp/Vs from the slope of S-P against P time (Wadati 1933)."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pipeline.records import NS_PER_S, Arrival, Floats
from pipeline.source.averaging import MAD_TO_SIGMA
from pipeline.statistics.records import Figure, too_few

FEWEST_STATIONS = 3
FEWEST_EVENTS = 5
"""The error comes from the scatter between events."""
_STEP = 0.001
_WILDEST = 10.0  # a ratio beyond it counts as this, which moves no median and bounds the memory
_MEDIAN_ERROR = 1.2533 * MAD_TO_SIGMA  # of a median of one, in median absolute deviations of a normal law


class Pair(NamedTuple):
    p_ns: int
    s_ns: int
    p_residual_s: float


def phase_pairs(arrivals: Iterable[Arrival]) -> list[Pair]:
    """Wherever one place has one P and one S.

    Picks that the locator left out count too, or the answer would lean towards the ratio of its model.
    """
    places: defaultdict[tuple[str, str, str], list[Arrival]] = defaultdict(list)
    for arrival in arrivals:
        if arrival.pick.weight > 0:
            channel = arrival.pick.channel
            places[channel.network, channel.station, channel.location].append(arrival)
    pairs = []
    for place in places.values():
        # More than two picks under one code come from several sensors, as in a borehole.
        sensors = dict.fromkeys(each.pick.channel.sensor for each in place) if len(place) > 2 else {}
        for own in [[each for each in place if each.pick.channel.sensor == sensor] for sensor in sensors] or [place]:
            phases = {each.pick.phase: each for each in own}
            if len(own) == len(phases) == 2 and phases["S"].pick.time_ns > phases["P"].pick.time_ns:
                pairs.append(Pair(phases["P"].pick.time_ns, phases["S"].pick.time_ns, phases["P"].residual_s))
    return pairs


class RunningWadati:
    """A slope for each event, so that origin times drop out, and the weighted median of them all."""

    def __init__(self) -> None:
        self._weights: defaultdict[int, float] = defaultdict(float)
        self._count = 0
        self._squared_weights = 0.0

    def add(self, pairs: Sequence[Pair]) -> None:
        if len(pairs) < FEWEST_STATIONS:
            return
        start_ns = pairs[0].p_ns
        p_s, s_s = np.array([(each.p_ns - start_ns, each.s_ns - start_ns) for each in pairs]).T / NS_PER_S
        computed_s = p_s - [each.p_residual_s for each in pairs]
        p_gaps_s, s_gaps_s, computed_gaps_s = (times_s[:, None] - times_s for times_s in (p_s, s_s, computed_s))
        later = p_gaps_s > 0
        # The median slope between stations, weighted by how far apart they are (Jaeckel 1972). Errors of P would
        # flatten it if the picks gave the weights, so computed times do, as an instrumental variable.
        if not computed_gaps_s[later].sum() > 0:
            return
        ratio = _median(s_gaps_s[later] / p_gaps_s[later], computed_gaps_s[later])
        weight = float(computed_s.std()) * math.sqrt(len(pairs))  # as the inverse of the slope's error
        self._weights[round(min(max(ratio, 0), _WILDEST) / _STEP)] += weight
        self._squared_weights += weight**2
        self._count += 1

    def result(self) -> Figure:
        if self._count < FEWEST_EVENTS:
            return too_few(self._count, FEWEST_EVENTS, f"events with P and S at {FEWEST_STATIONS} stations")
        ratios, weights = np.array(list(self._weights)) * _STEP, np.array(list(self._weights.values()))
        ratio = _median(ratios, weights)
        deviation = _median(abs(ratios - ratio), weights)
        error = _MEDIAN_ERROR * deviation * math.sqrt(self._squared_weights) / float(weights.sum())
        return Figure(value=ratio, error=max(error, _STEP), count=self._count)


def _median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    summed = np.cumsum(weights[order])
    return float(values[order[np.argmax(summed >= summed[-1] / 2)]])
