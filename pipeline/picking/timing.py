"""When an onset is: the most likely change of spectrum around a peak of the energy ratio."""

import numpy as np

from pipeline.compiled import borrowing, compiled
from pipeline.lanes import LANES, Lanes, load, spread, store, where
from pipeline.logarithm import take_logs
from pipeline.records import Floats, Ints

QUIET_CELLS, SETTLE_CELLS = 6, 6
"""Cells before the peak that stand for what came before, and those before them that let the filters settle."""
LEAD_CELLS = SETTLE_CELLS + QUIET_CELLS
LOUD_CELLS, LATE_LOUD_CELLS = 3, 5
"""Cells after the peak that stand for the wave; the second where most of it comes after the first."""
REACH_CELLS = 3
"""How far before the peak the onset may lie."""
SECOND_LOOK_CELLS = (1, 2)
"""For the vertical and the horizontals. Looking again, only this far past the first answer, finds a gentle start."""
LOWER_BANDS = 3
"""Besides the peak's own band and those above it."""
CLEAR_RATIO = 2.2
"""Another band joins in once its energy rises by so much."""
OTHER_GROUP = (0.1, 0.7)
"""The say of the horizontals in a peak on the vertical, and of the vertical in a peak on the horizontals."""
S_CODA, PRECURSOR_SHARE = 1.5, 0.05
"""A horizontal onset so many e-folds above the noise is an S. Converted waves with this share of its energy often run
ahead of it, and do not count."""
DELAY_CELLS, WEAK_DELAY_CELLS = 0.15, 0.85
"""A filtered wave shows this late, plus the second times its noise-to-signal ratio: it must first rise above the noise.
Fitted to analysts' picks."""


@borrowing
def power(traces: Floats, band: int, start: int, stop: int) -> Lanes:
    total = count = spread(0.0)
    for i in range(start, stop):
        square = load(traces, (band, i)) * load(traces, (band, i))
        total, count = total + where(square >= 0, square, 0.0), count + where(square >= 0, 1.0, 0.0)
    return total / count


@compiled
def time_onset(
    traces: Floats, cell_samples: Ints, band: int, cell: int, group: int, coda: float
) -> tuple[int, float, float]:
    """For a peak that follows the settling and the quiet cells: the sample where the change shows, how much earlier
    the wave began, and the uncertainty in samples."""
    start, at = SETTLE_CELLS * cell, LEAD_CELLS * cell
    stop, period, lateness = at + LOUD_CELLS * cell, cell_samples[band], 0.0
    excess = power(traces, band, stop, stop + cell) - LOUD_CELLS * power(traces, band, at, stop)
    for row in range(group, 2 * group + 1):
        lateness += 0.0 if np.isnan(excess[row]) else excess[row]
    stop = at + LATE_LOUD_CELLS * cell if lateness > 0 else stop
    gains, energy = np.zeros((len(traces), LANES)), np.zeros(stop)
    for other in range(len(traces)):
        quiet, loud, joins = power(traces, other, start, at - cell), power(traces, other, at, stop), False
        for row in range(3):
            before, after, own = quiet[row], loud[row], min(row, 1) == group
            if before > 0 and after > 0 and (after > CLEAR_RATIO * before or (own and other == band)):
                # A band counts by its width and its rise. Whitening only halfway lets the main wave lead.
                gain, joins = max(1 - before / after, 0.1) / cell_samples[other] / np.sqrt(before), True
                gains[other, row] = gain if own else gain * OTHER_GROUP[group]
        for i in range(start, stop if joins else start):
            parts = load(gains, other) * load(traces, (other, i)) * load(traces, (other, i))
            parts = where(parts > 0, parts, 0.0)
            store(energy, i, load(energy, i) + parts[0] + parts[1] + parts[2])
    while energy[start] == 0 and start < at - REACH_CELLS * cell:  # a gap
        start += 1
    floor = 0.0
    for i in range(at, stop if group and coda > S_CODA else at):
        floor += PRECURSOR_SHARE * energy[i] / (stop - at)
    earliest = max(at - REACH_CELLS * cell, start + period)
    onset, costs = _change_point(energy, floor, start, earliest, stop - 2, stop)
    stop = min(stop, onset + SECOND_LOOK_CELLS[group] * cell)
    onset, costs = _change_point(energy, floor, start, earliest, min(onset + 2, stop - 2), stop)
    signal = noise = periods = 0.0
    for other in range(len(traces)):
        if gains[other, 0] + gains[other, 1] + gains[other, 2] > 0:
            loud, quiet = power(traces, other, onset, onset + period), power(traces, other, start, onset)
            for row in range(3):
                part = gains[other, row] * loud[row]
                if part > 0:
                    signal, periods = signal + part, periods + part * cell_samples[other]
                    noise += gains[other, row] * quiet[row]
    delay = periods / signal * (DELAY_CELLS + WEAK_DELAY_CELLS * np.sqrt(min(1.0, noise / signal))) if signal else 0.0
    return onset, min(delay, 2.0 * cell), _sigma(costs, onset - earliest, period)


@compiled
def _change_point(
    energy: Floats, floor: float, start: int, earliest: int, latest: int, stop: int
) -> tuple[int, Floats]:
    """The minimum of the AIC (Maeda 1985) among rises, and the AIC from `earliest` on."""
    total = head = 0.0
    for i in range(start, stop):
        total += load(energy, i)
        head = total if i < earliest else head
    count = max(latest - earliest, 0)
    logs, costs, best = np.empty(2 * count), np.empty(max(count, 1)), 0
    for k in range(count):
        i = earliest + k
        before, after = head / (i - start) + floor, (total - head) / (stop - i) + floor
        logs[2 * k], logs[2 * k + 1] = before if after > before > 0 else np.nan, after
        head += energy[i]
    take_logs(logs)
    costs[0] = np.inf
    for k in range(count):
        cost = (earliest + k - start) * logs[2 * k] + (stop - earliest - k) * logs[2 * k + 1]
        costs[k] = np.inf if np.isnan(cost) else cost
        best = k if costs[k] < costs[best] else best
    return earliest + best if costs[best] < np.inf else max(earliest, latest - 2), costs


@borrowing
def _sigma(costs: Floats, best: int, period: int) -> float:
    """The spread of the change point's likelihood."""
    if costs[best] == np.inf:
        return 2.0 * period
    mass = moment = 0.0
    for i in range(len(costs)):
        likelihood = np.exp((costs[best] - costs[i]) / period)  # a period holds about two independent samples
        mass, moment = mass + likelihood, moment + likelihood * (i - best) ** 2
    return float(np.sqrt(moment / mass + 0.25))
