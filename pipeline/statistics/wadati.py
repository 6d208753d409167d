"""Vp/Vs from the slope of S-P against P time (Wadati 1933), which needs neither a location nor a velocity model."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from pipeline.records import NS_PER_S, Arrival, Floats, Pick
from pipeline.statistics.records import Figure, too_few

FEWEST_STATIONS = 3
FEWEST_EVENTS = 5
"""The error comes from the scatter between events."""
_STEP = 0.001
_WILDEST = 10.0  # a ratio beyond it counts as this, which moves no median and bounds the memory
_MEDIAN_ERROR = 1.2533 * 1.4826  # of a median of one, in median absolute deviations of a normal law


def phase_pairs(arrivals: Iterable[Arrival]) -> list[tuple[int, int]]:
    """P and S times, wherever one place has one of each.

    Picks that the locator left out count too, or the answer would lean towards the ratio of its model.
    """
    places: defaultdict[tuple[str, str, str], list[Pick]] = defaultdict(list)
    for pick in (arrival.pick for arrival in arrivals if arrival.pick.weight > 0):
        places[pick.channel.network, pick.channel.station, pick.channel.location].append(pick)
    pairs = []
    for picks in places.values():
        # More than two picks under one code come from several sensors, as in a borehole.
        sensors = dict.fromkeys(pick.channel.sensor for pick in picks) if len(picks) > 2 else {}
        for own in [[pick for pick in picks if pick.channel.sensor == sensor] for sensor in sensors] or [picks]:
            times_ns = {pick.phase: pick.time_ns for pick in own}
            if len(own) == len(times_ns) == 2 and times_ns["S"] > times_ns["P"]:
                pairs.append((times_ns["P"], times_ns["S"]))
    return pairs


class RunningWadati:
    """A slope for each event, so that origin times drop out, and the weighted median of them all."""

    def __init__(self) -> None:
        self._weights: defaultdict[int, float] = defaultdict(float)
        self._count = 0
        self._squared_weights = 0.0

    def add(self, pairs: Sequence[tuple[int, int]]) -> None:
        if len(pairs) < FEWEST_STATIONS:
            return
        p_s, s_s = (np.array(pairs) - pairs[0][0]).T / NS_PER_S
        p_gaps_s, s_gaps_s = p_s[:, None] - p_s, s_s[:, None] - s_s
        later = p_gaps_s > 0
        if not later.any():
            return
        # The median slope between stations, weighted by their distance apart in time (Jaeckel 1972).
        ratio = _median(s_gaps_s[later] / p_gaps_s[later], p_gaps_s[later])
        weight = float(p_s.std()) * math.sqrt(len(pairs))  # as the inverse of the slope's error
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
    return float(values[order[np.searchsorted(summed, summed[-1] / 2)]])
