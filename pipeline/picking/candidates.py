"""The default picker's candidates: each peak is timed, and of those that are one onset the strongest is reported."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.compiled import borrowing, compiled
from pipeline.picking.bands import AFTER_CELLS
from pipeline.picking.character import describe, first_motion, shape
from pipeline.picking.energy import HOLD_CELLS
from pipeline.picking.filters import filter_window
from pipeline.picking.timing import LEAD_CELLS, LOWER_BANDS, SETTLE_CELLS, time_onset
from pipeline.records import Floats, Ints

TRAIL_CELLS = AFTER_CELLS + HOLD_CELLS
"""The cells after a peak that are looked at. It is known as the last of them comes."""
URGENT = 8.0
"""An onset this strong does not wait for the slowest bands, so that its event is out within seconds."""
_NEVER = 2**63 - 1

_WHOLE = "index", "known", "due", "reported", "band", "row", "shape"
_REAL = "width", "strength", "coda", "early", "sigma", "level", "rise", "amplitude", "cycles", "first_motion"
CANDIDATE = np.dtype([(name, np.int64) for name in _WHOLE] + [(name, np.float64) for name in _REAL], align=True)
"""It is found at the sample index `known`, and reported at `due` unless a rival has come by then. Two onsets closer
than the mean of their `width`s, in samples, are one."""
Candidates = NDArray[Any]
"""In the order of their indices."""


@compiled
def admit(
    old: Candidates, peaks: Floats, recent: Floats, index: int, taps: Floats, cell_samples: Ints, lag: int
) -> Candidates:
    """The old candidates and one for each of `scan`'s peaks. The `recent` samples end at `index`, as did the scan."""
    found = np.zeros(len(old) + len(peaks), old.dtype)
    for place in range(len(old)):
        found[place] = old[place]
    count = len(old)
    for place in _order(peaks[:, 4])[::-1]:  # the strongest first: what gives way to one need not be described
        own, moment, band = found[count], int(peaks[place, 0]), int(peaks[place, 1])
        cell, group, period = int(peaks[place, 2]), int(peaks[place, 3]), cell_samples[band]
        first, stop, quiet = moment - LEAD_CELLS * cell, moment + TRAIL_CELLS * cell, SETTLE_CELLS * cell
        window = recent[len(recent) + first : len(recent) + stop]
        traces = filter_window(window, taps[: band + 1 + LOWER_BANDS])
        own.band, own.strength, own.coda = band, peaks[place, 4], peaks[place, 5]
        onset, own.early, own.sigma = time_onset(traces, cell_samples, band, cell, group, own.coda)
        own.index, own.known, own.width = index + first + onset, index + stop, math.sqrt(period * cell)
        own.due = max(own.known, own.index + (lag // 4 if own.strength >= URGENT else lag * 3 // 4))
        own.reported, count = False, count + 1
        if _is_outdone(found[:count]):
            continue
        own.row, own.level, own.rise, own.amplitude, own.cycles = describe(traces, band, group, quiet, onset, cell)
        own.first_motion = first_motion(window[:, 0], own.cycles, quiet, onset, period)
        own.shape = shape(window[:, own.row], quiet, onset)
    ordered, order = np.empty(len(found), old.dtype), _order(found["index"])
    for place in range(len(found)):
        ordered[place] = found[order[place]]
    return ordered


@compiled
def settle(candidates: Candidates, start: int, stop: int, reach: int) -> tuple[list[int], int]:
    """The places of those that are reported after the index `start` and up to `stop`; and when the next is due."""
    following = _NEVER
    for place in _order(candidates["due"]):
        own = candidates[place]
        if own.due > stop:
            following = own.due
            break
        if own.due > start:
            own.reported = not has_rival(candidates, place, reach)
    return [i for i in range(len(candidates)) if candidates[i].reported and candidates[i].due > start], following


@compiled
def has_rival(candidates: Candidates, place: int, reach: int) -> bool:
    """Whether another band or component reports the same onset, more strongly or sooner. None is wider than `reach`."""
    own = candidates[place]
    for step in (-1, 1):
        for other in range(place + step, len(candidates) if step > 0 else -1, step):
            rival = candidates[other]
            if abs(rival.index - own.index) > reach:
                break
            # One that gave way itself must not count as sooner, or all of them could give way to each other.
            if _are_one(rival, own) and (_is_stronger(rival, own) or (rival.reported and rival.due < own.known)):
                return True
    return False


@borrowing
def _is_outdone(candidates: Candidates) -> bool:
    """Whether the last one is sure to give way to another."""
    own = candidates[-1]
    for rival in candidates:  # noqa: SIM110 (Numba has no `any` of a generator)
        if _are_one(rival, own) and _is_stronger(rival, own):
            return True
    return False


@borrowing
def _are_one(rival: Any, own: Any) -> bool:
    return bool(float(rival.index - own.index) ** 2 <= own.width * rival.width)


@borrowing
def _is_stronger(rival: Any, own: Any) -> bool:
    return bool(rival.strength > own.strength and rival.known <= own.due)


@compiled
def _order(keys: Ints | Floats) -> Ints:
    """A stable argsort by insertion: there are few keys, and NumPy's takes seconds to compile."""
    order = np.empty(len(keys), np.int64)
    for new in range(len(keys)):
        place = new
        while place and keys[order[place - 1]] > keys[new]:
            order[place], place = order[place - 1], place - 1
        order[place] = new
    return order
