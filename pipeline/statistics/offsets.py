"""The offsets from computed P and S times at which one station has an onset in event after event."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pipeline.records import Floats
from pipeline.source.averaging import MAD_TO_SIGMA

CHANCE = 1e-4
"""That unrelated onsets line up so well at any offset."""
LEAST_SEEN = 1 / 3
"""Of the events. A clock that was mended long ago is forgotten."""
_PEAKS = 6


class Steady(NamedTuple):
    offset_s: float
    events: int


def spread(values: Floats) -> float:
    """The standard deviation of a normal law with the same median absolute deviation."""
    return MAD_TO_SIGMA * float(np.median(np.abs(values - np.median(values))))


def steady_offsets(
    lapses_s: Sequence[Floats], computed_s: Floats, tolerance_s: float, reach_s: float, fewest: int
) -> tuple[Steady | None, Steady | None]:
    """Those of P and S that together explain most. For each event, give the onsets' times after its origin, and a row
    of computed P and S times."""
    fewest = max(fewest, math.ceil(LEAST_SEEN * sum(len(each) > 0 for each in lapses_s)))
    p_peaks, s_peaks = (
        _peaks([each - due_s for each, due_s in zip(lapses_s, column, strict=True)], tolerance_s, reach_s, fewest)
        for column in computed_s.T
    )
    # Offsets that differ by about S-P would take one wave for both.
    apart_s = float(np.median(computed_s[:, 1] - computed_s[:, 0])) / 2
    choices: list[tuple[Steady | None, Steady | None]] = [(None, None)]
    choices += [(p, s) for p in p_peaks for s in s_peaks if abs(s.offset_s - p.offset_s) < apart_s]
    choices += [*((p, None) for p in p_peaks), *((None, s) for s in s_peaks)]
    return max(choices, key=lambda pair: sum(each.events for each in pair if each))


def _peaks(offsets_s: Sequence[Floats], tolerance_s: float, reach_s: float, fewest: int) -> list[Steady]:
    """The best first, and of equals the smallest."""
    offsets_s = [each[np.abs(each) <= reach_s] for each in offsets_s]
    trials_s = np.concatenate(offsets_s)
    trials_s = trials_s[np.argsort(np.abs(trials_s))]
    counts = np.zeros(len(trials_s), int)
    for own in offsets_s:
        counts += np.searchsorted(own, trials_s + tolerance_s) > np.searchsorted(own, trials_s - tolerance_s)
    expected, peaks = len(trials_s) * tolerance_s / reach_s, list[Steady]()
    while len(peaks) < _PEAKS and (count := int(counts.max(initial=0))) >= fewest:
        # Chernoff's bound on a Poisson tail, for the other events and every trial.
        others = count - 1
        tail = others - expected - others * math.log(others / expected) if others > expected else 0.0
        if tail + math.log(len(trials_s)) > math.log(CHANCE):
            break
        offset_s = float(np.median(trials_s[np.abs(trials_s - trials_s[counts.argmax()]) <= tolerance_s]))
        peaks.append(Steady(offset_s, count))
        counts[np.abs(trials_s - offset_s) <= 2 * tolerance_s] = 0
    return peaks
