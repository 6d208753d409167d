"""From one onset, taken as P or as S, to the place where most other onsets agree: a beam search of an octree."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipeline.association.geometry import (
    CORRECTION,
    HALO,
    Geometry,
    depth_node,
    distance_node,
    mean_slowness,
    prior_density,
)
from pipeline.association.scene import Scene, first_after
from pipeline.compiled import compiled
from pipeline.records import Floats, Ints

VOTERS = 20
"""The stations nearest to the seed's vote in the search. All of them vote in the fit that follows."""
ROOT_SHARE = 0.4
"""A first cell is at most this share of its distance from the seed's station wide."""
SHELLS = 3
"""The smallest cells, the next, and all the rest."""
BEAM, LEVELS = 4, 2
MODEL_ERROR = 0.02
"""As a share of the travel time."""
SEEN = 0.7
APART = 2.0
"""Tolerances between P and S."""
GATES = (-1.0, 0.5, 2.0)
"""At each level, the log odds above the least useful evidence that keep a search going. Silent stations do not count
here, so the odds flatter."""
CORNERS = np.array(list(itertools.product((-0.25, 0.25), repeat=3)))


class Forecast(NamedTuple):
    """For a seed of one station and phase: what each cell expects at the voting stations. Cells come last and in
    single precision, so that the tally runs as vector instructions."""

    cells: Floats  # rows of x, y, depth and width
    leads_s: Floats  # from the origin to the seed
    priors: Floats
    delays_s: NDArray[np.float32]  # [voter, phase, cell]: after the seed
    sharpness: NDArray[np.float32]  # one over a tolerance that covers the whole cell


def root_cells(geometry: Geometry, station: int) -> list[Floats]:
    """Cubes that fill the volume, small near a station and large far from it; in shells of like size.

    Each is searched by itself, since small cells have sharp tolerances and would outvote the large ones.
    """
    low, high = geometry.volume
    width = float((high - low).max())
    centres, leaves = np.array([[*(low + high)[:2] / 2, low[2] + width / 2]]), []
    while len(centres):
        centres = centres[((centres - width / 2 < high) & (centres + width / 2 > low)).all(axis=1)]
        distances = np.linalg.norm(centres - geometry.stations[station, :3], axis=1)
        small = width <= ROOT_SHARE * np.maximum(distances, 1.5 * geometry.spacing_km)
        leaves.append(np.column_stack([centres[small], np.full(small.sum(), width)]))
        centres, width = (centres[~small, None] + CORNERS * width).reshape(-1, 3), width / 2
    leaves = [shell for shell in leaves if len(shell)]
    return [np.vstack(leaves[: 1 - SHELLS] or leaves[:1]), *leaves[max(1, len(leaves) + 1 - SHELLS) :]]


@compiled
def forecast(geometry: Geometry, voters: Ints, seed_phase: int, cells: Floats) -> Forecast:
    """The seed's station is the first voter."""
    stations, levels, table, volume = geometry.stations, geometry.levels, geometry.slowness, geometry.volume
    leads_s, priors, shape = np.empty(len(cells)), np.empty(len(cells)), (len(voters), 2, len(cells))
    delays_s, sharpness = np.empty(shape, np.float32), np.empty(shape, np.float32)
    for cell in range(len(cells)):
        x = min(max(cells[cell, 0], volume[0, 0]), volume[1, 0])
        y = min(max(cells[cell, 1], volume[0, 1]), volume[1, 1])
        depth, width = min(cells[cell, 2], volume[1, 2]), cells[cell, 3]
        node = depth_node(volume, depth)
        prior = home_x = home_y = home_z = 0.0
        for place in range(len(voters)):
            station = voters[place]
            east, north, down = x - stations[station, 0], y - stations[station, 1], depth - stations[station, 2]
            path = np.sqrt(east * east + north * north + down * down) + 1e-12
            across = distance_node(geometry.reach_km, np.sqrt(east * east + north * north))
            prior += prior_density(stations[station, HALO], path)
            for turn in range(2):
                phase = turn ^ seed_phase  # the seed's own path comes first: the others are measured against it
                pace = mean_slowness(table, levels[station], node, across, phase)
                slope, travel = pace / path, pace * path
                if place == turn == 0:
                    leads_s[cell] = travel + stations[station, CORRECTION + phase]
                    home_x, home_y, home_z = slope * east, slope * north, slope * down
                drift = (slope * east - home_x) ** 2 + (slope * north - home_y) ** 2 + (slope * down - home_z) ** 2
                variance = drift * width * width / 12 + (MODEL_ERROR * (travel + geometry.floor_s)) ** 2
                delays_s[place, phase, cell] = travel + stations[station, CORRECTION + phase] - leads_s[cell]
                sharpness[place, phase, cell] = np.float32(1) / np.sqrt(np.float32(variance))
        priors[cell] = prior / len(stations) * width**3
    return Forecast(cells, leads_s, priors, delays_s, sharpness)


@compiled
def search(
    geometry: Geometry, scene: Scene, seed: int, phase: int, voters: Ints, roots: Forecast, floor: float
) -> tuple[float, Floats]:
    """The log odds of the best cell, or -inf where no event is in sight; and its x, y, depth, width and origin time."""
    ahead, best, score = roots, np.zeros(5), -np.inf
    worth = scene.leans[seed, phase] / scene.rates[seed] / geometry.window_s
    for level in range(LEVELS + 1):
        odds, children = _tally(scene, seed, phase, voters, ahead, geometry.crossing_s), np.empty((8 * BEAM, 4))
        for rank in range(BEAM if level < LEVELS else 1):
            top = 0
            for cell in range(len(odds)):
                top = cell if odds[cell] > odds[top] else top
            score, odds[top] = np.log(odds[top] * worth), 0.0
            if rank == 0 and not score > floor + GATES[level]:
                return -np.inf, best
            for axis in range(4):
                best[axis] = ahead.cells[top, axis]
            best[4] = scene.times_s[seed] - ahead.leads_s[top]
            for corner in range(8):
                for axis in range(3):
                    children[8 * rank + corner, axis] = best[axis] + CORNERS[corner, axis] * best[3]
                children[8 * rank + corner, 3] = best[3] / 2
        if level < LEVELS:
            ahead = forecast(geometry, voters, phase, children)
    return score, best


@compiled
def _tally(scene: Scene, seed: int, seed_phase: int, voters: Ints, ahead: Forecast, crossing_s: float) -> Floats:
    """Each station's best onset votes for P and for S."""
    times_s, single = scene.times_s, np.float32
    odds, votes = ahead.priors.copy(), np.zeros((2, len(ahead.priors)), np.float32)
    for place in range(len(voters)):
        end = scene.starts[voters[place] + 1]
        first = first_after(times_s, scene.starts[voters[place]], end, times_s[seed] - crossing_s)
        last = first_after(times_s, first, end, times_s[seed] + crossing_s)
        for phase in range(2):
            delays_s, sharpness, own = ahead.delays_s[place, phase], ahead.sharpness[place, phase], votes[phase]
            for onset in range(first, first if place == 0 and phase == seed_phase else last):
                worth = single(SEEN * scene.leans[onset, phase] / scene.rates[onset] / np.sqrt(2 * np.pi))
                if onset == seed or worth == 0:
                    continue
                delay_s = single(times_s[onset] - times_s[seed])
                limit = single(1 / np.sqrt(scene.variances[onset] + scene.variances[seed]))
                for cell in range(len(own)):
                    sharp = sharpness[cell] if sharpness[cell] < limit else limit
                    misfit = (delay_s - delays_s[cell]) * sharp
                    # A parabola to the fourth is near enough to a Gaussian, and needs no exponential.
                    bell = single(1) - misfit * misfit * single(1 / 9)
                    bell = bell * bell if bell > 0 else single(0)
                    vote = worth * sharp * bell * bell
                    own[cell] = vote if vote > own[cell] else own[cell]
        p_s, s_s, p, s = ahead.delays_s[place, 0], ahead.delays_s[place, 1], votes[0], votes[1]
        for cell in range(len(odds) if first < last else 0):
            # Where P and S are not told apart, their two votes may be one onset's.
            both = p[cell] * s[cell] if (s_s[cell] - p_s[cell]) * sharpness[cell] > APART else single(0)
            odds[cell] *= 1 + p[cell] + s[cell] + both
            p[cell] = s[cell] = 0
    return odds
