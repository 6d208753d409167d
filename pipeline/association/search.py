"""From one onset, taken as P or as S, to the place where most other onsets agree: a beam search of an octree."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipeline.association.geometry import (
    CORRECTION,
    HALO,
    TABLE_NODES,
    Geometry,
    depth_node,
    prior_density,
)
from pipeline.association.scene import Scene, first_after
from pipeline.compiled import Plain, borrowing, compiled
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
BELL_WIDTH = 3.0
"""Tolerances, beyond which an onset has no vote."""
_EAST, _NORTH, _DOWN, _WIDTH, _NODE, _PATH, _ACROSS, _PACE, _HOME = 0, 1, 2, 3, 4, 5, 6, 7, 9
"""Rows of a forecast's scratch. The pace has one for each phase, and the seed's own slowness vector three."""
_VOTER, _PHASE, _DELAY, _LIMIT, _WORTH = range(5)
"""Columns of the ballots, one for each onset and phase that may vote. The limit is one over its own uncertainty."""

Singles = NDArray[np.float32]
Flags = NDArray[np.bool_]
single = np.float32


class Forecast(NamedTuple):
    """For a seed of one station and phase: what each cell expects at the voting stations. Cells come last and in
    single precision, so that the tally runs as vector instructions."""

    cells: Floats  # rows of x, y, depth and width
    leads_s: Floats  # from the origin to the seed
    priors: Floats
    delays_s: Singles  # [voter, phase, cell]: after the seed
    sharpness: Singles  # one over a tolerance that covers the whole cell


def root_cells(geometry: Geometry, station: int) -> tuple[Floats, Ints]:
    """Cubes that fill the volume, small near a station and large far from it; and the edges of shells of like size.

    Each shell is searched by itself, since small cells have sharp tolerances and would outvote the large ones.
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
    ends = np.cumsum([len(shell) for shell in leaves])
    return np.vstack(leaves), np.array([0, *ends[-SHELLS:]])


def spans(roots: Forecast) -> Singles:
    """The least and the greatest delay that any cell accepts: [voter, phase, end]."""
    slack_s = single(BELL_WIDTH) / roots.sharpness
    return np.stack([(roots.delays_s - slack_s).min(axis=2), (roots.delays_s + slack_s).max(axis=2)], axis=2)


@compiled
def forecast(geometry: Geometry, voters: Ints, seed_phase: int, cells: Floats, heard: Flags) -> Forecast:
    """The seed's station is the first voter. The rows of the others are filled only where they were `heard`."""
    shape, work = (len(voters), 2, len(cells)), np.empty((_HOME + 3, len(cells)), single)
    ahead = Forecast(
        cells, np.empty(len(cells)), np.empty(len(cells)), np.empty(shape, single), np.empty(shape, single)
    )
    _fill(geometry, voters, seed_phase, heard, ahead, work)
    return ahead


@borrowing
def _fill(geometry: Geometry, voters: Ints, seed_phase: int, heard: Flags, ahead: Forecast, work: Singles) -> None:
    """Places are counted from the seed's station, which keeps them sharp in single precision."""
    stations, volume, cells, home = geometry.stations, geometry.volume, ahead.cells, geometry.stations[voters[0]]
    for cell in range(len(cells)):
        depth = min(cells[cell, 2], volume[1, 2])
        for axis in range(2):
            work[axis, cell] = min(max(cells[cell, axis], volume[0, axis]), volume[1, axis]) - home[axis]
        work[_DOWN, cell], work[_NODE, cell] = depth - home[2], depth_node(volume, depth)
        work[_WIDTH, cell], ahead.priors[cell] = cells[cell, 3], 0.0
    for place, station in enumerate(voters):
        own = stations[station]
        at = single(own[0] - home[0]), single(own[1] - home[1]), single(own[2] - home[2])
        for cell in range(len(cells)):
            east, north, down = work[_EAST, cell] - at[0], work[_NORTH, cell] - at[1], work[_DOWN, cell] - at[2]
            work[_PATH, cell] = np.sqrt(east * east + north * north + down * down) + single(1e-12)
        for cell in range(len(cells)):
            ahead.priors[cell] += prior_density(own[HALO], work[_PATH, cell])
        if place and not heard[place]:
            continue
        _find_paces(geometry, station, at, work)
        for cell in range(len(cells) if place == 0 else 0):  # the other paths are measured against the seed's own
            pace, path = work[_PACE + seed_phase, cell], work[_PATH, cell]
            ahead.leads_s[cell] = pace * path + own[CORRECTION + seed_phase]
            for axis in range(3):
                work[_HOME + axis, cell] = pace / path * work[axis, cell]
        for phase in range(2):
            paces, delays_s, sharpness = (
                work[_PACE + phase],
                ahead.delays_s[place, phase],
                ahead.sharpness[place, phase],
            )
            correction_s, floor_s = own[CORRECTION + phase], single(geometry.floor_s)
            for cell in range(len(cells)):
                delays_s[cell] = paces[cell] * work[_PATH, cell] + correction_s - ahead.leads_s[cell]
            for cell in range(len(cells)):
                slope, width = paces[cell] / work[_PATH, cell], work[_WIDTH, cell]
                east = slope * (work[_EAST, cell] - at[0]) - work[_HOME, cell]
                north = slope * (work[_NORTH, cell] - at[1]) - work[_HOME + 1, cell]
                down = slope * (work[_DOWN, cell] - at[2]) - work[_HOME + 2, cell]
                error = single(MODEL_ERROR) * (paces[cell] * work[_PATH, cell] + floor_s)
                drift = (east * east + north * north + down * down) * width * width * single(1 / 12)
                sharpness[cell] = single(1) / np.sqrt(drift + error * error)
    for cell in range(len(cells)):
        ahead.priors[cell] *= cells[cell, 3] ** 3 / len(stations)


@borrowing
def _find_paces(geometry: Geometry, station: int, at: tuple[single, single, single], work: Singles) -> None:
    """`distance_node` and `mean_slowness` of all cells, with the look-up apart so that the rest runs as vectors."""
    table, per_km, one = geometry.slowness[geometry.levels[station]], single(1 / geometry.reach_km), np.uint32(1)
    for cell in range(work.shape[1]):
        east, north = work[_EAST, cell] - at[0], work[_NORTH, cell] - at[1]
        share = np.sqrt(east * east + north * north) * per_km
        work[_ACROSS, cell] = np.sqrt(min(share, single(0.999999))) * single(TABLE_NODES - 1)
    for cell in range(work.shape[1]):
        i, j = np.uint32(work[_NODE, cell]), np.uint32(work[_ACROSS, cell])
        down, across = work[_NODE, cell] - single(i), work[_ACROSS, cell] - single(j)
        for phase in range(2):
            upper, lower = table[i, j, phase], table[i + one, j, phase]
            upper += across * (table[i, j + one, phase] - upper)
            lower += across * (table[i + one, j + one, phase] - lower)
            work[_PACE + phase, cell] = upper + down * (lower - upper)


@compiled
def search(
    earth: Plain,
    seen: Plain,
    seed: int,
    phase: int,
    voters: Ints,
    roots: Plain,
    spans_s: Singles,
    edges: Ints,
    floor: float,
) -> Floats:
    """A row for each shell with an event in sight: its best cell's x, y, depth, width, origin time and log odds."""
    geometry, scene, first = Geometry(*earth), Scene(*seen), Forecast(*roots)
    found, count, root_odds = np.empty((SHELLS, 6)), 0, np.empty(len(first.priors))
    votes, heard = np.zeros((2, max(len(root_odds), 8 * BEAM)), single), np.empty(len(voters), np.bool_)
    worth = scene.leans[seed, phase] / scene.rates[seed] / geometry.window_s
    root_ballots = _ballots(scene, seed, phase, voters, spans_s, geometry.crossing_s)
    _tally(root_ballots, first, votes, root_odds)
    for shell in range(len(edges) - 1):
        ahead, ballots, odds, low, high = first, root_ballots, root_odds, edges[shell], edges[shell + 1]
        for level in range(LEVELS + 1):
            top = _top(odds, low, high)
            score = np.log(odds[top] * worth)
            if not score > floor + GATES[level]:
                break
            if level == LEVELS:
                for axis in range(4):
                    found[count, axis] = ahead.cells[top, axis]
                found[count, 4], found[count, 5] = scene.times_s[seed] - ahead.leads_s[top], score
                count += 1
            else:
                children, ballots = _split(ahead, ballots, odds, low, high, heard)
                ahead = forecast(geometry, voters, phase, children, heard)
                odds, low, high = np.empty(8 * BEAM), 0, 8 * BEAM
                _tally(ballots, ahead, votes, odds)
    return found[:count]


@compiled
def _ballots(scene: Scene, seed: int, seed_phase: int, voters: Ints, spans_s: Singles, crossing_s: float) -> Singles:
    """Those that some cell accepts, voter by voter."""
    times_s, room, count = scene.times_s, 0, 0
    for station in voters:
        room += 2 * (scene.starts[station + 1] - scene.starts[station])
    ballots = np.empty((room, _WORTH + 1), single)
    for place, station in enumerate(voters):
        end = scene.starts[station + 1]
        for onset in range(first_after(times_s, scene.starts[station], end, times_s[seed] - crossing_s), end):
            if times_s[onset] >= times_s[seed] + crossing_s:
                break
            delay_s = single(times_s[onset] - times_s[seed])
            limit = single(1 / np.sqrt(scene.variances[onset] + scene.variances[seed]))
            for phase in range(2):
                worth = single(SEEN * scene.leans[onset, phase] / scene.rates[onset] / np.sqrt(2 * np.pi))
                beyond_s = max(spans_s[place, phase, 0] - delay_s, delay_s - spans_s[place, phase, 1])
                if onset == seed or worth == 0 or (place == 0 and phase == seed_phase) or beyond_s * limit > BELL_WIDTH:
                    continue
                ballots[count, _VOTER], ballots[count, _PHASE], ballots[count, _DELAY] = place, phase, delay_s
                ballots[count, _LIMIT], ballots[count, _WORTH], count = limit, worth, count + 1
    return ballots[:count]


@borrowing
def _top(odds: Floats, low: int, high: int) -> int:
    top, most = low, odds[low]
    for cell in range(low, high):
        if odds[cell] > most:
            top, most = cell, odds[cell]
    return top


@compiled
def _split(
    ahead: Forecast, ballots: Singles, odds: Floats, low: int, high: int, heard: Flags
) -> tuple[Floats, Singles]:
    """The eighths of the best cells, whose odds are used up; and the ballots for those cells, whose voters are `heard`.

    An eighth's tolerance lies within its cell's, so no other ballot could count there.
    """
    cells, children, tops = ahead.cells, np.empty((8 * BEAM, 4)), np.empty(BEAM, np.int64)
    for rank in range(BEAM):
        top = tops[rank] = _top(odds, low, high)
        odds[top] = 0.0
        for corner in range(8):
            for axis in range(3):
                children[8 * rank + corner, axis] = cells[top, axis] + CORNERS[corner, axis] * cells[top, 3]
            children[8 * rank + corner, 3] = cells[top, 3] / 2
    kept, count = np.empty(ballots.shape, single), 0
    for place in range(len(heard)):
        heard[place] = False
    for ballot in range(len(ballots)):
        place, phase = int(ballots[ballot, _VOTER]), int(ballots[ballot, _PHASE])
        for cell in tops:
            sharp = min(ahead.sharpness[place, phase, cell], ballots[ballot, _LIMIT])
            if abs(ballots[ballot, _DELAY] - ahead.delays_s[place, phase, cell]) * sharp < BELL_WIDTH:
                for column in range(_WORTH + 1):
                    kept[count, column] = ballots[ballot, column]
                heard[place], count = True, count + 1
                break
    return children, kept[:count]


@borrowing
def _tally(ballots: Singles, ahead: Forecast, votes: Singles, odds: Floats) -> None:
    """Each station's best onset votes for P and for S, into `odds`. `votes` is scratch, and zero before and after."""
    for cell in range(len(odds)):
        odds[cell] = ahead.priors[cell]
    for ballot in range(len(ballots)):
        place, phase = int(ballots[ballot, _VOTER]), int(ballots[ballot, _PHASE])
        delay_s, limit, worth = ballots[ballot, _DELAY], ballots[ballot, _LIMIT], ballots[ballot, _WORTH]
        delays_s, sharpness, own = ahead.delays_s[place, phase], ahead.sharpness[place, phase], votes[phase]
        for cell in range(len(odds)):
            sharp = sharpness[cell] if sharpness[cell] < limit else limit
            misfit = (delay_s - delays_s[cell]) * sharp
            # A parabola to the fourth is near enough to a Gaussian, and needs no exponential.
            bell = single(1) - misfit * misfit * single(1 / BELL_WIDTH**2)
            bell = bell * bell if bell > 0 else single(0)
            vote, before = worth * sharp * bell * bell, own[cell]
            own[cell] = vote if vote > before else before
        if ballot + 1 < len(ballots) and ballots[ballot + 1, _VOTER] == place:
            continue
        p_s, s_s, sharpness = ahead.delays_s[place, 0], ahead.delays_s[place, 1], ahead.sharpness[place, 1]
        p, s = votes[0], votes[1]
        for cell in range(len(odds)):
            # Where P and S are not told apart, their two votes may be one onset's.
            both = p[cell] * s[cell] if (s_s[cell] - p_s[cell]) * sharpness[cell] > single(APART) else single(0)
            odds[cell] *= single(1) + p[cell] + s[cell] + both
            p[cell] = s[cell] = 0
