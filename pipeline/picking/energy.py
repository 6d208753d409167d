"""The default picker's inner loop: band energies, their rise from before to after each moment, and its peaks."""

from typing import NamedTuple

import numpy as np

from pipeline.compiled import compiled, inlined
from pipeline.picking.bands import AFTER_CELLS, BEFORE_CELLS, Band
from pipeline.picking.filters import STATES, band_pass, design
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
    one. Rows are components, and groups are the vertical and the horizontals."""

    taps: Floats
    cell_samples: Ints  # [band]
    white: Floats  # [detector, group]: mean and spread of the log ratio in white noise
    filters: Floats  # [band, row, state]
    cells: Floats  # [detector, row, ring]: energy; NaN where a cell touches a gap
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
        filters=np.full((len(bands), 3, STATES), np.nan),
        cells=np.full((count, 3, RING), np.nan),
        scores=np.full((count, 2, 2, RING), -np.inf),
        spans=np.zeros((count, 2, SPANS, 4)),
        noise=np.ascontiguousarray(np.dstack([white * [1, COLD_SPREAD], np.full((count, 2), np.inf)])),
    )


@compiled
def scan(samples: Floats, index: int, bank: Bank, threshold: float) -> list[tuple[int, int, int, int, float, float]]:
    """The sample index, band, cell size, group, strength and coda level of each peak that these samples settle."""
    taps, cell_samples, white, filters, cells, scores, spans, noise = bank
    traces, peaks = np.empty(samples.shape), []
    for band in range(len(taps)):
        for row in range(3):
            band_pass(samples[row], taps[band], filters[band, row], traces[row])
        for detector in range(2 * band, min(2 * band + 2, len(cells))):
            size, ring = cell_samples[(detector + 1) // 2], cells[detector]
            span_cells = SPAN_CELLS * cell_samples[-1] // size
            cell, start = index // size, -(index % size)
            while start < samples.shape[1]:
                for row in range(3):
                    energy = ring[row, cell % RING] if start < 0 else 0.0
                    for i in range(max(start, 0), min(start + size, samples.shape[1])):
                        energy += traces[row, i] * traces[row, i]
                    ring[row, cell % RING] = energy
                if start + size > samples.shape[1]:
                    break
                span, middle = cell // span_cells % SPANS, cell - HOLD_CELLS
                for group in range(2):
                    for part in range(4 if cell % span_cells == 0 else 0):
                        spans[detector, group, span, part] = 0.0
                    rise, level = _rise(ring, group, cell)
                    strength, coda = -np.inf, 0.0
                    if not np.isnan(rise):
                        coda = max(0.0, level - noise[detector, group, 2])
                        strength = (rise - noise[detector, group, 0]) / noise[detector, group, 1]
                        strength += CODA_GAIN * min(coda, CODA_CAP)
                        limit = CLIP_SPREADS * white[detector, group, 1]
                        clipped = min(max(rise - white[detector, group, 0], -limit), limit)
                        for part, amount in enumerate((1.0, clipped, clipped * clipped, level)):
                            spans[detector, group, span, part] += amount
                    if cell % LEARN_CELLS == 0:
                        _learn_noise(spans[detector, group], white[detector, group], noise[detector, group])
                    scores[detector, group, 0, cell % RING], scores[detector, group, 1, cell % RING] = strength, coda
                    best = scores[detector, group, 0, middle % RING]
                    if best >= threshold and _is_peak(scores[detector, group, 0], middle):
                        moment = (middle + 1 - AFTER_CELLS) * size
                        peaks.append((moment, band, size, group, best, scores[detector, group, 1, middle % RING]))
                cell, start = cell + 1, start + size
    return peaks


@inlined
def _rise(ring: Floats, group: int, cell: int) -> tuple[float, float]:
    """The log ratio of the last cells' energy to that before them, and the log of the latter; NaN without data."""
    ratios = levels = rows = 0.0
    for row in range(group, 2 * group + 1):
        after = recent = before = oldest = 0.0
        for back in range(AFTER_CELLS):
            after += ring[row, (cell - back) & (RING - 1)]
            recent += ring[row, (cell - back - AFTER_CELLS) & (RING - 1)]
        count = 0
        while count < BEFORE_CELLS and ring[row, (cell - AFTER_CELLS - count) & (RING - 1)] > 0:
            oldest = ring[row, (cell - AFTER_CELLS - count) & (RING - 1)]
            before, count = before + oldest, count + 1
        if count < BEFORE_CELLS:  # the first cell after a gap holds the filter's start
            before, count = before - oldest, count - 1
        if after > 0 and count >= FEWEST_BEFORE_CELLS:
            # The higher of a short and a long look back: a P's own coda is no new rise, nor is the end of a lull.
            level = max(before / count, recent / AFTER_CELLS)
            ratios, levels, rows = ratios + after / (AFTER_CELLS * level), levels + level, rows + 1
    return np.log(ratios / rows), np.log(levels / rows)


@compiled
def _learn_noise(spans: Floats, white: Floats, noise: Floats) -> None:
    count, total, squares, rest = float(COLD_CELLS), 0.0, COLD_CELLS * (COLD_SPREAD * white[1]) ** 2, np.inf
    for span in range(len(spans)):
        count, total, squares = count + spans[span, 0], total + spans[span, 1], squares + spans[span, 2]
        if spans[span, 0] >= AFTER_CELLS:
            rest = min(rest, spans[span, 3] / spans[span, 0])
    mean = total / count
    noise[0], noise[1] = white[0] + mean, max(np.sqrt(squares / count - mean * mean), LEAST_SPREAD * white[1])
    noise[2] = rest


@compiled
def _is_peak(strengths: Floats, middle: int) -> bool:
    best = strengths[middle % RING]
    for apart in range(1, HOLD_CELLS + 1):
        if strengths[(middle - apart) % RING] >= best or strengths[(middle + apart) % RING] > best:
            return False
    return True
