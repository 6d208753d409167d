"""What an onset looks like: its size, frequency, direction, first motion and shape."""

import numpy as np

from pipeline.compiled import compiled
from pipeline.picking.bands import AFTER_CELLS
from pipeline.picking.timing import CLEAR_RATIO, power
from pipeline.records import Floats

SWING_SIGMAS, SWING_SHARE = 2.5, 0.1
"""The first motion is the first swing this far above the noise, and too large a share of the peak to be a ripple."""
SPIKE_SIGMAS, SPIKE_SHARE, SPIKE_SAMPLES = 10.0, 0.9, 24
"""Two such jumps hold this share of the roughness of so many samples: more than an anti-alias filter lets through."""
STEP_RATIO, STEP_SAMPLES, STEP_WANDER = 15.0, 48, 2.2
"""A step is this many times higher than what came before, and for at least so long it travels
 little further than there and back."""
WAVE, SPIKE, STEP = range(3)


@compiled
def describe(
    traces: Floats, band: int, group: int, start: int, onset: int, cell: int
) -> tuple[int, float, float, float, float]:
    """The row that shows an onset best; the log ratio of horizontal to vertical in added energy, and in rise; the
    amplitude and the mean cycles per sample of what it adds in all bands and rows."""
    stop, total, octaves = min(onset + AFTER_CELLS * cell, traces.shape[2]), 0.0, 0.0
    added, ratios = np.empty(3), np.empty(3)
    for row in range(3):
        for lane in range(traces.shape[1]):
            before, after = power(traces[row, lane], start, onset), power(traces[row, lane], onset, stop)
            extra, trace, bends = max(after - before, 0.1 * after), traces[row, lane], 0.0
            if lane == band:
                added[row], ratios[row] = extra, after / before
            if after > CLEAR_RATIO * before or (lane == band and min(row, 1) == group):
                for i in range(onset, stop):
                    bends += (trace[i] - trace[i - 1]) ** 2 / (stop - onset)
                if bends > 0:
                    cycles = np.arcsin(min(1.0, np.sqrt(bends / after) / 2)) / np.pi
                    total, octaves = total + extra, octaves + extra * np.log(cycles)
    best = 0 if group == 0 else 2 if np.isnan(ratios[1]) or ratios[2] > ratios[1] else 1
    cycles = np.exp(octaves / total)
    return best, _horizontal_over_vertical(added), _horizontal_over_vertical(ratios), np.sqrt(total), cycles


@compiled
def _horizontal_over_vertical(values: Floats) -> float:
    first, second = values[1], values[2]
    return float(
        np.log((second if np.isnan(first) else first if np.isnan(second) else (first + second) / 2) / values[0])
    )


@compiled
def first_motion(traces: Floats, gains: Floats, start: int, onset: int, period: int) -> float:
    """The sign of the vertical's first swing that stands out, graded by its height over the noise."""
    stop = min(onset + 2 * period, traces.shape[2])
    trace = np.zeros(stop)
    for lane in range(traces.shape[1]):
        for i in range(start, stop if gains[0, lane] > 0 else start):
            trace[i] += np.sqrt(gains[0, lane]) * traces[0, lane, i]
    noise, peak = np.sqrt(power(trace, start, onset - 1)), 0.0
    for i in range(onset, stop):
        peak = max(peak, abs(trace[i]))
    for i in range(onset - 1, stop if noise > 0 else 0):
        if abs(trace[i]) > max(SWING_SIGMAS * noise, SWING_SHARE * peak):
            while i + 1 < stop and trace[i + 1] / trace[i] > 1:
                i += 1
            return float(np.sign(trace[i]) * np.tanh((abs(trace[i]) / noise - SWING_SIGMAS + 1) / 5))
    return 0.0


@compiled
def shape(samples: Floats, start: int, onset: int) -> int:
    """WAVE, SPIKE or STEP, from the raw samples."""
    onset = max(onset - 3, start + 2)
    usual = count = rough = largest = second = path = high = low = 0.0
    for i in range(start + 1, len(samples)):
        jump = (samples[i] - samples[i - 1]) ** 2
        if np.isnan(jump):
            continue
        if i < onset:
            usual, count, low = usual + jump, count + 1, max(low, abs(samples[i] - samples[onset]))
            continue
        path += np.sqrt(max(jump - 2 * usual / count, 0.0))
        high = max(high, abs(samples[i] - samples[onset]))
        rough += jump - usual / count
        if i < onset + SPIKE_SAMPLES:
            largest, second = max(largest, jump), max(second, min(largest, jump))
    if largest > SPIKE_SIGMAS**2 * usual / count and largest + second > SPIKE_SHARE * rough:
        return SPIKE
    smooth = len(samples) - onset >= STEP_SAMPLES and path < STEP_WANDER * high
    return STEP if smooth and high > STEP_RATIO * low else WAVE
