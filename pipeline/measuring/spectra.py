"""Nested windows around an onset, their log-binned spectra, and the bytes that these travel in."""

import math
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipeline.compiled import compiled
from pipeline.lanes import LANES, join, load, spread
from pipeline.logarithm import take_logs
from pipeline.measuring.fourier import PADDING, bit_reversed, get, put, shifts, split_powers, times, transform, twiddles
from pipeline.records import Floats, Ints, Measurement

SHORTEST = 32
"""Samples. Each further window is twice as long."""
LONGEST, LONGEST_S = (512, 2048), 4.0
"""The longest window has between so many samples, and lasts these seconds if it can: the corner of an M 3 shows."""
LEAD_SHARE, END_SHARE = 1 / 8, 1 / 4
"""Of a window: what lies before the onset, and what is tapered at its end (McEvilly and Majer 1981)."""
TOP_SHARE, BINS_PER_OCTAVE = 0.35, 3
"""The highest bin's centre, as a share of the sample rate. Above that bin anti-alias filters cut in."""
FEWEST_CYCLES = 2
"""In a window, at its lowest bin."""
STEPS_PER_OCTAVE = 8
"""Of amplitude in a byte: 2.5% of rounding error, and a range of 190 dB."""


class Window(NamedTuple):
    length: int
    lead: int
    bins: slice
    """Its place in a row of spectra."""
    shares: Floats
    """Its bins' centres over the sample rate, from the highest down."""

    @property
    def tail(self) -> int:
        return self.length - self.lead


@lru_cache(maxsize=32)
def windows(rate_hz: float) -> tuple[Window, ...]:
    """From the shortest on."""
    made: list[Window] = []
    length, start = SHORTEST, 0
    while length <= LONGEST[0] or (length <= LONGEST[1] and length / 2 < LONGEST_S * rate_hz):
        count = 1 + math.floor(BINS_PER_OCTAVE * math.log2(TOP_SHARE * length / FEWEST_CYCLES))
        shares = TOP_SHARE * 2 ** (-np.arange(count) / BINS_PER_OCTAVE)
        made.append(Window(length, round(LEAD_SHARE * length), slice(start, start + count), shares))
        length, start = 2 * length, start + count
    return tuple(made)


def pack_spectra(samples: Floats, onset: int, rate_hz: float) -> tuple[int, bytes]:
    """A measurement's `top` and `levels`, from a row for each component. A noise window ends where its signal begins.

    Each byte counts steps down from the top, starting at 1; 0 stands for a window with missing samples.
    """
    top, levels = _quantise(_powers(samples, onset, *_tools(rate_hz)))
    return top, levels.tobytes()


def unpack_spectra(measurement: Measurement) -> Floats | None:
    """Fourier amplitudes in counts·s by component, noise then signal, and bin; NaN where samples were missing.

    None if the bytes do not fit the windows.
    """
    rows = sum(map(bool, measurement.components))
    if not (rows and 0 < measurement.rate_hz < math.inf and abs(measurement.top) < 1000 * STEPS_PER_OCTAVE):
        return None
    if len(measurement.levels) != 2 * rows * windows(measurement.rate_hz)[-1].bins.stop:
        return None
    return _expand(measurement.levels, rows, 2 ** (measurement.top / STEPS_PER_OCTAVE) / measurement.rate_hz)


_LEAST_POWER = 1e-300
_LEVELS = np.append(np.nan, 2 ** (-np.arange(255) / STEPS_PER_OCTAVE))


@compiled
def _expand(steps: bytes, rows: int, top: float) -> Floats:
    levels = np.empty(len(steps))
    for place in range(len(steps)):
        levels[place] = _LEVELS[steps[place]] * top
    return levels.reshape(rows, 2, -1)


@lru_cache(maxsize=32)
def _tools(rate_hz: float) -> tuple[Ints, Floats, Ints, Ints, Floats]:
    """Each window's length, lead and span of bins; then, window after window, the shifted tapers, the samples' places
    and the bins' edges; and the twiddles. The transform is padded so that the narrowest bin holds a frequency."""
    layout, tapers, places, edges = [], [], [], []
    for length, lead, bins, shares in windows(rate_hz):
        layout.append((length, lead, bins.start, bins.stop))
        along = (np.arange(length) + 0.5) / length
        # The front taper ends a little early, since an onset may be timed late.
        ramps = np.minimum(1, np.minimum(along / (0.75 * LEAD_SHARE), (1 - along) / END_SHARE))
        tapers.append(np.sin(np.pi / 2 * ramps)[:, None, None] ** 2 * shifts(length))
        places.append(bit_reversed(length))
        falling = TOP_SHARE * 2 ** ((0.5 - np.arange(len(shares) + 1)) / BINS_PER_OCTAVE) * PADDING * length
        edges += [(math.ceil(low), math.ceil(high)) for high, low in pairwise(falling)]
    return np.array(layout), np.concatenate(tapers), np.concatenate(places), np.array(edges), twiddles(length)


@compiled
def _powers(
    samples: Floats, onset: int, layout: Ints, tapers: Floats, places: Ints, edges: Ints, turns: Floats
) -> Floats:
    """By row, noise then signal, and bin. One transform does both windows: the signal is its imaginary part."""
    powers, values = np.empty((len(samples), 2, len(edges))), np.empty((len(turns), 2, PADDING))
    pair, split = np.empty((2, len(turns))), np.empty((2, len(turns) // 2, PADDING))
    spectra = split.reshape(2, -1)
    for row in range(len(samples)):
        done = 0
        for window in range(len(layout)):
            length, start = layout[window, 0], onset - layout[window, 1]
            has_noise = _detrend(samples[row, start - length : start], pair[0])
            has_signal = _detrend(samples[row, start : start + length], pair[1])
            for i in range(length):
                put(values, places[done + i], times((pair[0, i], pair[1, i]), get(tapers, done + i)))
            transform(values, length, turns)
            split_powers(values, length, edges[layout[window, 2], 1], split)
            for own in range(layout[window, 2], layout[window, 3]):
                low, high, noise, signal = edges[own, 0], edges[own, 1], 0.0, 0.0
                for i in range(low, high):
                    noise, signal = noise + load(spectra, (0, i)), signal + load(spectra, (1, i))
                powers[row, 0, own] = noise / (high - low) if has_noise else np.nan
                powers[row, 1, own] = signal / (high - low) if has_signal else np.nan
            done += length
    return powers


@compiled
def _detrend(samples: Floats, out: Floats) -> bool:
    """Take off the best straight line. Gives zeros, and False, if samples are missing."""
    length, middle, fours = len(samples), (len(samples) - 1) / 2, samples.reshape(-1, LANES)
    totals, moments, places = spread(0.0), spread(0.0), join(0, 1, 2, 3) - middle
    for i in range(len(fours)):
        totals, moments, places = totals + load(fours, i), moments + places * load(fours, i), places + LANES
    total, moment = totals[0] + totals[1] + totals[2] + totals[3], moments[0] + moments[1] + moments[2] + moments[3]
    mean, slope, whole = total / length, 12 * moment / (length * (length * length - 1)), math.isfinite(total)
    for i in range(length):
        out[i] = samples[i] - mean - slope * (i - middle) if whole else 0.0
    return whole


@compiled
def _quantise(powers: Floats) -> tuple[int, NDArray[np.uint8]]:
    steps, levels, top = powers.reshape(-1), np.empty(powers.size, np.uint8), -np.inf
    for i in range(len(steps)):
        steps[i] = _LEAST_POWER if steps[i] < _LEAST_POWER else steps[i]
    take_logs(steps)
    for i in range(len(steps)):
        steps[i] = np.rint(STEPS_PER_OCTAVE / 2 / math.log(2) * steps[i])
        top = steps[i] if steps[i] > top else top
    for i in range(len(steps)):
        levels[i] = 0 if np.isnan(steps[i]) else int(min(1 + top - steps[i], 255.0))
    return int(top) if top > -np.inf else 0, levels
