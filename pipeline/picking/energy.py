"""The default picker's inner loop: band energies, their rise from before to after each moment, and its peaks."""

from typing import NamedTuple

import numpy as np

from pipeline.compiled import Plain, borrowing, compiled, inlined
from pipeline.lanes import LANES, Lanes, any_lane, join, load, spread, store, where
from pipeline.logarithm import take_logs
from pipeline.picking.bands import AFTER_CELLS, BEFORE_CELLS, Band
from pipeline.picking.filters import BAND_STATES, cell_energies, design
from pipeline.records import Floats, Ints

RING = 32
"""Cells that each detector keeps."""
FEWEST_BEFORE_CELLS = 6
"""After a gap, so much data must pass before anything is picked."""
HOLD_CELLS = 2
"""A peak is the highest within this many cells either side."""
SPANS, SPAN_CELLS = 12, 32
"""The noise statistics remember so many spans, each so many cells of the lowest band, aligned to data time."""
LEARN_CELLS = 8
WHITE_MEAN, WHITE_SPREAD = (-0.17, -0.12), (0.50, 0.37)
"""Of the log ratio in white noise, for one component and for two."""
COLD_CELLS, COLD_SPREAD = 24, 1.6
"""Real noise is narrower in band and so wider in spread. A cold start assumes as much, weighted as so many cells."""
LEAST_SPREAD = 0.6
"""A steady hum has almost no spread, and a wobble on it is still no onset."""
CLIP_SPREADS = 3.0
"""Earthquakes count in the noise statistics as no more than this."""
CODA_GAIN, CODA_CAP = 0.35, 4.0
"""An S on top of its P is a small rise and yet a phase: it gains so much per e-fold of energy over the noise."""


class Bank(NamedTuple):
    """The detectors and all their state. Each band has two, the second with windows twice as long, but the lowest has
    one. Lanes are components, and groups are the vertical and the horizontals."""

    taps: Floats
    cell_samples: Ints  # [band]
    white: Floats  # [detector, group]: mean and spread of the log ratio in white noise
    filters: Floats  # [band, state, lane]
    cells: Floats  # [detector, 2, ring, lane]: energy, and that of the last few cells; NaN where a cell touches a gap
    unbroken: Floats  # [detector, lane]: how many cells in a row had energy, up to the last of those before a moment
    scores: Floats  # [detector, group, strength or coda level, ring]
    spans: Floats  # [detector, group, span]: count, sum and squares of log ratios, and sum of log energies
    noise: Floats  # [detector, group]: mean and spread of the log ratio, and the log energy at rest


def make_bank(bands: tuple[Band, ...], rate_hz: float) -> Bank:
    count = 2 * len(bands) - 1
    white = np.array([WHITE_MEAN, WHITE_SPREAD]).T / np.sqrt(1 + np.arange(count) % 2)[:, None, None]
    return Bank(
        taps=design(bands, rate_hz, steep=True),
        cell_samples=np.array([band.cell_samples for band in bands]),
        white=np.ascontiguousarray(white),
        filters=np.full((len(bands), BAND_STATES, LANES), np.nan),
        cells=np.full((count, 2, RING, LANES), np.nan),
        unbroken=np.zeros((count, LANES)),
        scores=np.full((count, 2, 2, RING), -np.inf),
        spans=np.zeros((count, 2, SPANS, 4)),
        noise=np.ascontiguousarray(np.dstack([white * [1, COLD_SPREAD], np.full((count, 2), np.inf)])),
    )


@compiled
def as_lanes(history: Floats, samples: Floats) -> Floats:
    """The history followed by the samples, whose rows become lanes. The history moves on to their end."""
    kept, count = len(history), samples.shape[1]
    recent = np.empty((kept + count, LANES))
    for i in range(kept):
        store(recent, i, load(history, i))
    for i in range(count):
        store(recent, kept + i, 0.0)
        for row in range(3):
            store(recent, (kept + i, row), samples[row, i])
    for i in range(kept):
        store(history, i, load(recent, count + i))
    return recent


@compiled
def scan(samples: Floats, index: int, threshold: float, bank: Plain) -> Floats:
    """A row for each peak that these samples settle: its moment in samples from their end, its band, cell size, group,
    strength and coda level. The bank comes as a plain tuple, which is far quicker to hand over."""
    taps, cell_samples, white, filters, cells, unbroken, scores, spans, noise = bank
    most = len(samples) // cell_samples[0] + 1
    energies, rises, count = np.empty((most + 1, LANES)), np.empty((most, LANES)), 0
    peaks, found = np.empty((len(cells) * (len(rises) + 2), 6)), 0
    for detector in range(len(cells)):
        band, size = detector // 2, cell_samples[(detector + 1) // 2]
        first, span_cells = index // size, SPAN_CELLS * cell_samples[-1] // size
        if detector % 2 == 0:
            store(energies, 0, load(cells[detector], (0, (first - 1) % RING)))
            count = cell_energies(samples, taps[band], filters[band], size, size - index % size, energies[1:])
        else:
            count = _pair(energies, count, index // cell_samples[band] % 2)
        _rises(energies[1 : count + 1], first, cells[detector], unbroken, detector, rises)
        for group in range(2):
            own = white[detector, group], spans[detector, group], noise[detector, group]
            new = _score(
                rises[:count], group, first, span_cells, threshold, scores[detector, group], *own, peaks[found:]
            )
            for peak in range(found, found + new):
                peaks[peak, 0] = (first + int(peaks[peak, 0]) + 1 - AFTER_CELLS) * size - index - len(samples)
                peaks[peak, 1], peaks[peak, 2], peaks[peak, 3] = band, size, group
            found += new
    return peaks[:found]


@borrowing
def _pair(energies: Floats, count: int, odd: int) -> int:
    """Join the new cells in twos, in place. They follow the last old one, which is the first's partner if `odd`."""
    for pair in range((count + odd) // 2):
        store(energies, pair + 1, load(energies, 2 * pair + 1 - odd) + load(energies, 2 * pair + 2 - odd))
    return (count + odd) // 2


@compiled
def _rises(energies: Floats, first: int, ring: Floats, unbroken: Floats, detector: int, out: Floats) -> None:
    """Put the energies of the cells from `first` on in the ring. For each, and each group, `out` gets the log ratio of
    the last cells' energy to that before them, and the log of the latter; NaN without data."""
    run = load(unbroken, detector)
    for place in range(len(energies)):
        cell = first + place
        store(ring, (0, cell % RING), load(energies, place))
        run = where(load(ring, (0, (cell - AFTER_CELLS) % RING)) > 0, run + 1, 0.0)
        ratio, level = _rise(ring, cell, run)
        store(out, place, join(ratio[0], level[0], horizontal(ratio), horizontal(level)))
    store(unbroken, detector, run)
    take_logs(out.reshape(-1)[: LANES * len(energies)])


@inlined
def _rise(ring: Floats, cell: int, run: Lanes) -> tuple[Lanes, Lanes]:
    after = before = spread(0.0)
    for back in range(AFTER_CELLS):
        after += load(ring, (0, (cell - back) % RING))
    store(ring, (1, cell % RING), after)
    for part in range(1, BEFORE_CELLS // AFTER_CELLS + 1):
        before += load(ring, (1, (cell - part * AFTER_CELLS) % RING))
    count = where(run >= BEFORE_CELLS, BEFORE_CELLS, run - 1)  # the first cell after a gap holds the filter's start
    if any_lane(count * (BEFORE_CELLS - count) > 0):  # fewer cells than usual
        before = spread(0.0)
        for back in range(BEFORE_CELLS):
            before += where(count > back, load(ring, (0, (cell - back - AFTER_CELLS) % RING)), 0.0)
    # The higher of a short and a long look back: a P's own coda is no new rise, nor is the end of a lull.
    long, short = before / count, load(ring, (1, (cell - AFTER_CELLS) % RING)) / AFTER_CELLS
    level = where(count >= FEWEST_BEFORE_CELLS, where(after > 0, where(short > long, short, long), np.nan), np.nan)
    return after / (AFTER_CELLS * level), level


@borrowing
def horizontal(values: Lanes) -> float:
    """The mean of the horizontals that have data."""
    first, second = values[1], values[2]
    return float(second if np.isnan(first) else first if np.isnan(second) else (first + second) / 2)


@borrowing
def _score(
    rises: Floats,
    group: int,
    first: int,
    span_cells: int,
    threshold: float,
    scores: Floats,
    white: Floats,
    spans: Floats,
    noise: Floats,
    peaks: Floats,
) -> int:
    """Weigh one group's rises, from cell `first` on, and count its peaks. Those get their cell from there, strength
    and coda level."""
    span, left, found = first // span_cells % SPANS, span_cells - first % span_cells, 0
    usual, limit = white[0], CLIP_SPREADS * white[1]
    for place in range(len(rises)):
        cell, rise, level = first + place, load(rises, (place, 2 * group)), load(rises, (place, 2 * group + 1))
        if left == 0:
            span, left = (span + 1) % SPANS, span_cells
        if left == span_cells:
            store(spans, span, 0.0)
        strength, coda, left = -np.inf, 0.0, left - 1
        if not np.isnan(rise):
            coda = max(0.0, level - noise[2])
            strength = (rise - noise[0]) / noise[1] + CODA_GAIN * min(coda, CODA_CAP)
            clipped = min(max(rise - usual, -limit), limit)
            store(spans, span, load(spans, span) + join(1.0, clipped, clipped * clipped, level))
        if cell % LEARN_CELLS == 0:
            _learn_noise(spans, white, noise)
        scores[0, cell & (RING - 1)], scores[1, cell & (RING - 1)] = strength, coda
        middle = (cell - HOLD_CELLS) & (RING - 1)
        if scores[0, middle] >= threshold and _is_peak(scores, middle):
            peaks[found, 0], peaks[found, 4], peaks[found, 5] = place - HOLD_CELLS, scores[0, middle], scores[1, middle]
            found += 1
    return found


@borrowing
def _learn_noise(spans: Floats, white: Floats, noise: Floats) -> None:
    sums, rest = join(COLD_CELLS, 0.0, COLD_CELLS * (COLD_SPREAD * white[1]) ** 2, 0.0), np.inf
    for span in range(SPANS):
        own = load(spans, span)
        sums += own
        if own[0] >= AFTER_CELLS:
            rest = min(rest, own[3] / own[0])
    count, total, squares = sums[0], sums[1], sums[2]
    mean = total / count
    noise[0], noise[1] = white[0] + mean, max(np.sqrt(squares / count - mean * mean), LEAST_SPREAD * white[1])
    noise[2] = rest


@borrowing
def _is_peak(scores: Floats, middle: int) -> bool:
    best = scores[0, middle]
    for apart in range(1, HOLD_CELLS + 1):
        if scores[0, (middle - apart) % RING] >= best or scores[0, (middle + apart) % RING] > best:
            return False
    return True
