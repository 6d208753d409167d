"""Refine a trial origin with all stations, and weigh it: the log Bayes factor of an event against chance."""

import numpy as np

from pipeline.association.geometry import (
    CORRECTION,
    HALO,
    S_ERROR_RATIO,
    Geometry,
    cover,
    depth_node,
    distance_node,
    mean_slowness,
    prior_density,
)
from pipeline.association.scene import Scene
from pipeline.association.votes import (
    CHANCE,
    COLUMNS,
    DISTANCE,
    LIKELIHOOD,
    ONSET,
    PICKED,
    SLOPES,
    TIME,
    VARIANCE,
    solve,
    vote,
)
from pipeline.compiled import Plain, borrowing, compiled
from pipeline.lanes import LANES, Lanes, any_lane, join, spread
from pipeline.records import Floats, Ints

MODEL_ERRORS = (0.04, 0.019, 0.009, 0.004)
"""Shares of the travel time. Nobody knows how good a model is, so each event takes the one that explains it best."""
ROUNDS, SETTLED = 3, 0.1
"""At each tolerance, so many steps are taken, or fewer once a step is below this share of the source's error."""
HOPELESS, WORSE = -8.0, 3.0
"""Tighter tolerances are not tried below this evidence, or once it has fallen by this much."""
SEEN = 0.85
"""The chance of seeing a phase close by; a nodal plane or a burst of noise can hide it."""
REACHES = 9
"""That chance falls with the fourth power of distance beyond a reach. Each event tries so many, for P and for S."""
P_ALONE, S_EXPECTED = 6.0, 1 / 3
"""S is the louder wave. An event loses up to so much evidence as its S picks fall below this share of its P picks."""
FREEDOM = 0.25
"""Of the crossing time, and of the seed's distance plus its halo: the uncertainty of what the picks leave open."""
_HUGE = 1e100
_HASH_FACTOR = 0x100000001B3  # the prime of FNV


@compiled
def weigh(
    earth: Plain, seen: Plain, cell: Floats, seed: int, seed_phase: int, voters: Ints, enough: float, known: Ints
) -> tuple[float, Floats, Floats, int]:
    """The evidence, the source (x, y, depth, time), its votes with a row for each of the `voters`, and its trail.

    No tighter tolerance is tried once the evidence is `enough`. The trail is a hash of the picks at the widest one, or
    0. A fit stops there if its trail is `known`, as it would end where the earlier one did.
    """
    geometry, scene, trail = Geometry(*earth), Scene(*seen), 0
    own = 0
    while voters[own] != scene.stations[seed]:
        own += 1
    source, step, freedoms, covariance = np.empty(4), np.zeros(4), np.empty(4), np.zeros((4, 4))
    table, volume = np.zeros((len(voters), 2, COLUMNS)), geometry.volume
    home = geometry.stations[scene.stations[seed]]
    path = np.sqrt((cell[0] - home[0]) ** 2 + (cell[1] - home[1]) ** 2 + (cell[2] - home[2]) ** 2)
    for axis in range(3):
        source[axis], freedoms[axis] = cell[axis], FREEDOM * (path + home[HALO])
    source[3], freedoms[3] = cell[4], FREEDOM * geometry.crossing_s
    best = -np.inf, source, table
    for error in MODEL_ERRORS:
        settled = False
        for turn in range(ROUNDS + 1):
            if settled and turn < ROUNDS:
                continue
            for axis in range(3):
                source[axis] = min(max(source[axis] + step[axis], volume[0, axis]), volume[1, axis])
            source[3] += step[3]
            prior = _expect(geometry, voters, source, error, table)
            if covariance[3, 3] == 0:
                _start_covariance(table[own, seed_phase], cell[3], covariance)
            # Until the last turn, a far station is also forgiven for the source's own uncertainty.
            _match(scene, voters, table, covariance, 1.0 if turn < ROUNDS else 0.0)
            evidence = _weigh_votes(table)
            # Occam's factor: the share of all places and times that would fit about as well.
            evidence += solve(table, freedoms, step, covariance) + np.log(prior / geometry.window_s)
            settled = True
            for axis in range(4):
                settled &= step[axis] ** 2 < SETTLED**2 * covariance[axis, axis]
        if evidence > best[0]:
            best = evidence, source.copy(), table.copy()
        if not max(best[0] - WORSE, HOPELESS) < evidence < enough:
            break
        if not trail:
            trail = _trail(table)
            if _is_among(trail, known):
                break
    return best[0], best[1], best[2], trail


@borrowing
def _is_among(trail: int, known: Ints) -> bool:
    for each in known:  # noqa: SIM110 (Numba's `in` would import SciPy, and it has no `any` of a generator)
        if each == trail:
            return True
    return False


@borrowing
def _trail(table: Floats) -> int:
    trail = 1
    for station in range(len(table)):
        for phase in range(2):
            if table[station, phase, CHANCE] > PICKED:
                trail = trail * _HASH_FACTOR + 2 * int(table[station, phase, ONSET]) + phase
    return trail


@borrowing
def _expect(geometry: Geometry, voters: Ints, source: Floats, error: float, table: Floats) -> float:
    """Fill in the times and their derivatives. Returns the prior density of hypocentres here."""
    stations, slowness, step, prior = geometry.stations, geometry.slowness, geometry.spacing_km / 20, 0.0
    node, deeper = depth_node(geometry.volume, source[2]), depth_node(geometry.volume, source[2] + step)
    for place, station in enumerate(voters):
        east, north = source[0] - stations[station, 0], source[1] - stations[station, 1]
        down, level = source[2] - stations[station, 2], geometry.levels[station]
        distance = np.sqrt(east * east + north * north) + 1e-12
        path = np.sqrt(distance * distance + down * down)
        across, farther = distance_node(geometry.reach_km, distance), distance_node(geometry.reach_km, distance + step)
        prior += prior_density(stations[station, HALO], path)
        per_path, per_distance, steps = 1 / path, 1 / distance, path / step
        for phase in range(2):
            pace, per_down, per_across = mean_slowness(slowness, level, node, across, phase)
            outward = pace * distance * per_path + per_across * (farther - across) * steps
            downward, row = pace * down * per_path + per_down * (deeper - node) * steps, table[place, phase]
            sigma = error * (pace * path + geometry.floor_s) * (S_ERROR_RATIO if phase else 1.0)
            row[TIME] = source[3] + pace * path + stations[station, CORRECTION + phase]
            row[VARIANCE], row[DISTANCE] = sigma * sigma, path
            row[SLOPES], row[SLOPES + 1] = outward * east * per_distance, outward * north * per_distance
            row[SLOPES + 2], row[SLOPES + 3] = downward, 1.0
    return prior / len(stations) * cover(source[2] - geometry.volume[0, 2], geometry.spacing_km)


@borrowing
def _start_covariance(seed_row: Floats, width_km: float, covariance: Floats) -> None:
    """Anywhere in the cell, at the time that keeps the seed explained."""
    covariance[3, 3] = seed_row[VARIANCE]
    for axis in range(3):
        slope, variance = seed_row[SLOPES + axis], width_km**2 / 4
        covariance[axis, axis] = variance
        covariance[axis, 3] = covariance[3, axis] = -slope * variance
        covariance[3, 3] += slope * slope * variance


@borrowing
def _match(scene: Scene, voters: Ints, table: Floats, covariance: Floats, forgiveness: float) -> None:
    """Give each station one onset for P and another for S."""
    for place, station in enumerate(voters):
        rows = table[place]
        doubts = forgiveness * _doubt(rows[0], covariance), forgiveness * _doubt(rows[1], covariance)
        for phase in range(2):
            vote(scene, station, phase, doubts[phase], -1.0, rows[phase])
        if 0 <= rows[0, ONSET] == rows[1, ONSET]:  # the phase that it suits less looks again
            phase = int(rows[0, LIKELIHOOD] > rows[1, LIKELIHOOD])
            vote(scene, station, phase, doubts[phase], rows[0, ONSET], rows[phase])


@borrowing
def _doubt(row: Floats, covariance: Floats) -> float:
    """The variance of a row's time that comes from the source's."""
    total = 0.0
    for axis in range(4):
        part = 0.0
        for other in range(4):
            part += covariance[axis, other] * row[SLOPES + other]
        total += part * row[SLOPES + axis]
    return total


@borrowing
def _weigh_votes(table: Floats) -> float:
    """Sum ln(1 - p + p L), so that a silent station counts against an event as far as it should have seen it."""
    nearest, farthest, evidence = np.inf, 0.0, 0.0
    for station in range(len(table)):
        if max(table[station, 0, LIKELIHOOD], table[station, 1, LIKELIHOOD]) >= 0:
            nearest, farthest = min(nearest, table[station, 0, DISTANCE]), max(farthest, table[station, 0, DISTANCE])
    nearest = max(0.5 * nearest, farthest / 50)
    growth = (2 * farthest / nearest) ** (1 / (REACHES - 1))
    p_picks = s_picks = 0.0
    for phase in range(2):
        most, chosen, reach_km = -np.inf, nearest, nearest
        for first in range(0, REACHES, LANES):
            totals = _sum_votes(table, phase, reach_km * join(1, growth, growth**2, growth**3))
            for lane in range(min(LANES, REACHES - first)):
                if totals[lane] > most:
                    most, chosen = totals[lane], reach_km
                reach_km *= growth
        evidence += most
        picks = _fill_chances(table, phase, chosen)
        p_picks, s_picks = (p_picks, picks) if phase else (picks, s_picks)
    return evidence - P_ALONE * max(0.0, 1 - s_picks / (S_EXPECTED * (p_picks + 1e-9)))


@borrowing
def _sum_votes(table: Floats, phase: int, reaches_km: Lanes) -> Lanes:
    """As one fraction, so that a station costs neither a division nor a logarithm."""
    total, above, below, per_km = spread(0.0), spread(1.0), spread(1.0), 1 / reaches_km
    for station in range(len(table)):
        ratio, likelihood = per_km * table[station, phase, DISTANCE], table[station, phase, LIKELIHOOD]
        if likelihood >= 0:
            fading = 1 + (ratio * ratio) * (ratio * ratio)
            above, below = above * (fading + SEEN * (likelihood - 1)), below * fading
            if any_lane(above > _HUGE) or any_lane(below > _HUGE) or any_lane(spread(1 / _HUGE) > above):
                total, above, below = total + _logs(above / below), spread(1.0), spread(1.0)
    return total + _logs(above / below)


@borrowing
def _logs(values: Lanes) -> Lanes:
    return join(np.log(values[0]), np.log(values[1]), np.log(values[2]), np.log(values[3]))


@borrowing
def _fill_chances(table: Floats, phase: int, reach_km: float) -> float:
    """Returns their sum: the expected number of picks."""
    picks = 0.0
    for station in range(len(table)):
        row = table[station, phase]
        row[CHANCE] = 0.0
        if row[LIKELIHOOD] > 0:
            row[CHANCE] = SEEN * row[LIKELIHOOD] / (1 + (row[DISTANCE] / reach_km) ** 4 + SEEN * (row[LIKELIHOOD] - 1))
            picks += row[CHANCE]
    return picks
