"""Nested windows around an onset, their log-binned spectra, and the bytes that these travel in."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipeline.records import Floats, Measurement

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


@cache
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
    powers = []
    for window in windows(rate_hz):
        trends, taper, edges = _tools(window.length, len(window.shares))
        start = onset - window.lead
        pairs = samples[:, start - window.length : start + window.length].reshape(-1, window.length)
        pairs = pairs - np.einsum("rk,kn->rn", np.einsum("rn,kn->rk", pairs, trends), trends)
        spectra = np.fft.rfft(pairs * taper, _PADDING * window.length)
        sums = np.add.reduceat(spectra.real**2 + spectra.imag**2, edges, axis=1)[:, :-1]
        powers.append((sums / np.diff(edges))[:, ::-1])
    steps = np.rint(STEPS_PER_OCTAVE / 2 * np.log2(np.maximum(np.concatenate(powers, axis=1), 1e-300)))
    known = np.isfinite(steps)
    top = int(steps[known].max()) if known.any() else 0
    return top, np.where(known, np.minimum(1 + top - steps, 255), 0).astype(np.uint8).tobytes()


def unpack_spectra(measurement: Measurement) -> Floats | None:
    """Fourier amplitudes in counts·s by component, noise then signal, and bin; NaN where samples were missing.

    None if the bytes do not fit the windows.
    """
    rows = sum(map(bool, measurement.components))
    if not (rows and 0 < measurement.rate_hz < math.inf and abs(measurement.top) < 1000 * STEPS_PER_OCTAVE):
        return None
    if len(measurement.levels) != 2 * rows * windows(measurement.rate_hz)[-1].bins.stop:
        return None
    levels = _LEVELS[np.frombuffer(measurement.levels, np.uint8)].reshape(rows, 2, -1)
    return np.asarray(levels * (2 ** (measurement.top / STEPS_PER_OCTAVE) / measurement.rate_hz))


_PADDING = 4
"""So that the narrowest bin holds a frequency of the transform."""
_LEVELS = np.append(np.nan, 2 ** (-np.arange(255) / STEPS_PER_OCTAVE))


@cache
def _tools(length: int, bins: int) -> tuple[Floats, Floats, NDArray[np.intp]]:
    """A constant and a ramp of unit length, the taper, and the bins' edges in the padded transform."""
    places = (np.arange(length) + 0.5) / length
    trends = np.array([np.ones(length), places - 0.5])
    # The front taper ends a little early, since an onset may be timed late.
    ramps = np.minimum(1, np.minimum(places / (0.75 * LEAD_SHARE), (1 - places) / END_SHARE))
    edges = TOP_SHARE * 2 ** ((0.5 - np.arange(bins, -1, -1)) / BINS_PER_OCTAVE) * _PADDING * length
    unit = trends / np.sqrt((trends**2).sum(axis=1, keepdims=True))
    return unit, np.sin(np.pi / 2 * ramps) ** 2, np.ceil(edges).astype(np.intp)
