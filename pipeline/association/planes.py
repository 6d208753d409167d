"""The rival explanation of onsets that line up: one plane wave, from a distant source or from the equipment."""

import numpy as np

from pipeline.association.geometry import Geometry
from pipeline.association.scene import Scene, first_after
from pipeline.association.votes import CHANCE, COLUMNS, LIKELIHOOD, SLOPES, TIME, VARIANCE, solve, vote
from pipeline.compiled import Plain, borrowing, compiled
from pipeline.records import Floats, Ints

PARTNERS = 8
"""The seed and each pair of so many of the rarest onsets around it define a trial plane."""
SEEN, SEEN_AT_ONCE = 0.75, 0.5
"""A distant source is as near to one station as to another; a fault of the telemetry often spares many."""
PLANE_ERRORS = (0.05, 0.015, 0.004)
"""Shares of the time that the slowest wave takes across the network."""
ROUNDS = 2
HOPELESS = 4.0
FREEDOM = 0.4
"""Of the greatest slowness, and of its time across the network."""


@compiled
def weigh_plane(earth: Plain, seen: Plain, seed: int, voters: Ints) -> tuple[float, Floats, Floats]:
    """The evidence, the wave (east, north and downward slowness, and time at the seed's station) and its votes."""
    geometry, scene = Geometry(*earth), Scene(*seen)
    stations, slowest, home = geometry.stations, geometry.slowest_s_km, scene.stations[seed]
    table, everyone = np.zeros((len(stations), 2, COLUMNS)), np.empty(len(stations), np.int64)
    for station in range(len(stations)):
        everyone[station] = station
        for axis in range(4):
            table[station, 0, SLOPES + axis] = stations[station, axis] - stations[home, axis] if axis < 3 else 1.0
    across_s, wave = slowest * geometry.aperture_km, np.zeros(4)
    wave[3] = scene.times_s[seed]
    sharpest_s = np.sqrt(scene.variances[seed] + (1e-3 * across_s) ** 2)
    evidence = _vote_plane(scene, wave, everyone, 1e-3 * across_s, SEEN_AT_ONCE, table)
    best = evidence + np.log(sharpest_s / geometry.window_s), wave.copy(), table.copy()

    partners, trial = _partners(scene, seed, voters, table, slowest), wave.copy()
    most = _vote_plane(scene, wave, voters, PLANE_ERRORS[0] * across_s, SEEN, table)
    for first in range(len(partners)):
        for second in range(first):
            a, b = table[scene.stations[partners[first]], 0], table[scene.stations[partners[second]], 0]
            late_a, late_b = scene.times_s[partners[first]] - trial[3], scene.times_s[partners[second]] - trial[3]
            area = a[SLOPES] * b[SLOPES + 1] - a[SLOPES + 1] * b[SLOPES]
            trial[0] = (late_a * b[SLOPES + 1] - late_b * a[SLOPES + 1]) / area
            trial[1] = (late_b * a[SLOPES] - late_a * b[SLOPES]) / area
            if trial[0] ** 2 + trial[1] ** 2 < slowest**2:
                score = _vote_plane(scene, trial, voters, PLANE_ERRORS[0] * across_s, SEEN, table)
                if score > most:
                    most, wave[0], wave[1] = score, trial[0], trial[1]
    if most < HOPELESS:
        return best

    step, freedoms, covariance = np.zeros(4), np.empty(4), np.empty((4, 4))
    for axis in range(4):
        freedoms[axis] = FREEDOM * (slowest if axis < 3 else across_s)
    for error in PLANE_ERRORS:
        for _ in range(ROUNDS + 1):
            for axis in range(4):
                wave[axis] += step[axis]
            wave[2] = min(max(wave[2], -slowest), 0.0)  # it comes from below; a flat network says no more
            evidence = _vote_plane(scene, wave, everyone, error * across_s, SEEN, table)
            evidence += solve(table, freedoms, step, covariance) - np.log(4 * slowest**3 * geometry.window_s)
        if evidence > best[0] and np.hypot(wave[0], wave[1]) < slowest:
            best = evidence, wave.copy(), table.copy()
    return best


@compiled
def _partners(scene: Scene, seed: int, voters: Ints, table: Floats, slowest_s_km: float) -> Ints:
    """The rarest onset in reach at each of the nearest stations that have one."""
    partners, count = np.empty(PARTNERS, np.int64), 0
    for station in voters:
        reach_s = slowest_s_km * np.hypot(table[station, 0, SLOPES], table[station, 0, SLOPES + 1])
        end, rarest = scene.starts[station + 1], -1
        for onset in range(first_after(scene.times_s, scene.starts[station], end, scene.times_s[seed] - reach_s), end):
            if scene.times_s[onset] > scene.times_s[seed] + reach_s:
                break
            if scene.rates[onset] < (np.inf if rarest < 0 else scene.rates[rarest]):
                rarest = onset
        if rarest >= 0 and reach_s > 0 and count < PARTNERS:
            partners[count], count = rarest, count + 1
    return partners[:count]


@borrowing
def _vote_plane(scene: Scene, wave: Floats, voters: Ints, sigma_s: float, seen: float, table: Floats) -> float:
    evidence = 0.0
    for station in voters:
        row = table[station, 0]
        row[TIME], row[VARIANCE] = 0.0, sigma_s**2
        for axis in range(4):
            row[TIME] += wave[axis] * row[SLOPES + axis]
        vote(scene, station, 0 * station, 0.0, -1.0, row)  # as P; a literal 0 would compile `vote` a second time
        odds = seen * max(row[LIKELIHOOD], 0.0)
        row[CHANCE] = odds / (1 - seen + odds)
        evidence += np.log(1 - seen + odds) if row[LIKELIHOOD] >= 0 else 0.0
    return evidence
