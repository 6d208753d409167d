"""What a summary says about amplitudes: peaks, the coda's envelope and clipping, cell by cell."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from pipeline.compiled import borrowing, compiled
from pipeline.earth.noise import MICROSEISM_HZ
from pipeline.earth.response import Calibration, Response
from pipeline.lanes import LANES, Lanes, load, spread, store, where
from pipeline.measuring.butterworth import run_section, section
from pipeline.measuring.levels import CELL_SAMPLES, STEPS_PER_OCTAVE, TOP_BYTES, UNKNOWN
from pipeline.measuring.wood_anderson import SETTLING_FOLDS, wood_anderson_filter
from pipeline.records import Floats

CODA_SHARES = (0.01, 0.2)
"""Of the sample rate: the envelope's band, which also stays above the microseism."""
PLATEAU_SAMPLES, PLATEAU_SHARE, CLIFF_SHARE = 3, 0.02, 0.15
"""Clipping leaves so many samples so near the extreme, between such steep flanks. A smooth peak has gentler ones."""
RAIL_HITS, RAIL_STEP_SHARE, RAIL_COUNTS = 3, 0.05, 256.0
"""Or it reaches the very same extreme so often, by such a step. Fewer counts than this repeat by chance."""
FULL_SCALE, FULL_SHARE = 2.0**23, 0.95
"""Or it comes this near the end of a 24-bit digitiser's range."""
OFFSET_SAMPLES = 128
"""Their mean is taken off a run, so that its filters see next to no step."""
_LARGEST = 3e38  # of a 32-bit float
_PASS = 4  # sections at a time
_CODA, _TRACE = 0, 1  # lanes
_NO_SECTIONS = np.empty((0, 5))


class Meter:
    """Measures one channel, a summary's samples at a time, so that packets leave no mark."""

    def __init__(self, calibrations: Sequence[Calibration] = ()) -> None:
        self._calibrations = calibrations
        self._response: Response | None = None
        self._next: tuple[int, float] | None = None  # the time and rate at which the filters can go on
        self._sections = self._state = _NO_SECTIONS
        self._offset, self._has_trace = 0.0, False
        self._unsettled = (0, 0)  # samples still to pass, for the envelope and the Wood-Anderson trace

    def measure(
        self, samples: Floats, index: int, start_ns: int, end_ns: int, rate_hz: float
    ) -> tuple[float, float, int, bytes, bytes, bytes, int]:
        """A summary's fields from `rms` on."""
        response = None
        for each in self._calibrations:
            if each.covers(start_ns, end_ns):
                response = each.response
                break
        if self._next != (start_ns, rate_hz) or response is not self._response:
            self._sections, self._unsettled, self._has_trace = _filters(response, rate_hz)
            self._response, self._state = response, np.zeros((len(self._sections), 2, LANES))
            self._offset = float(samples[:OFFSET_SAMPLES].mean())
        self._next, lead = (end_ns, rate_hz), index % CELL_SAMPLES
        coda, trace = self._unsettled
        rms, peak, clipped, rows = _measure(samples, lead, self._offset, self._sections, self._state, coda, trace)
        if coda or trace:
            self._unsettled = max(0, coda - len(samples)), max(0, trace - len(samples))
        packed, size = rows.tobytes(), rows.shape[1]
        return rms, peak, lead, packed[:size], packed[size:-size], packed[-size:] if self._has_trace else b"", clipped


def settling_samples(calibrations: Sequence[Calibration], rate_hz: float) -> int:
    """Until the start of a meter's slowest filter has died away to 1%."""
    return max(max(_filters(each, rate_hz)[1]) for each in (None, *(each.response for each in calibrations)))


@lru_cache(maxsize=1024)
def _filters(response: Response | None, rate_hz: float) -> tuple[Floats, tuple[int, int], bool]:
    """Coefficients by section and lane; the samples that each lane needs to settle; whether there is a trace."""
    low_hz = min(max(MICROSEISM_HZ, CODA_SHARES[0] * rate_hz), CODA_SHARES[1] * rate_hz / 2)
    high_pass, low_pass = section(low_hz, rate_hz, True), section(CODA_SHARES[1] * rate_hz, rate_hz, False)
    coda = np.array([high_pass, high_pass, low_pass])[:, [0, 1, 0, 2, 3]]
    settling = math.ceil(SETTLING_FOLDS * rate_hz / (math.sqrt(2) * math.pi * low_hz))
    trace, trace_settling = (response and wood_anderson_filter(response, rate_hz)) or (_NO_SECTIONS, 0)
    sections = np.zeros((_PASS * math.ceil(max(len(coda), len(trace)) / _PASS), 5, LANES))
    sections[:, 0] = 1  # the spare ones change nothing
    sections[: len(coda), :, _CODA], sections[: len(trace), :, _TRACE] = coda, trace
    return sections, (settling, trace_settling), len(trace) > 0


@compiled
def _measure(
    samples: Floats, lead: int, offset: float, sections: Floats, state: Floats, coda: int, trace: int
) -> tuple[float, float, int, NDArray[np.uint8]]:
    """The RMS, the peak and the clipped cells; then packed rows of peak counts, envelope and Wood-Anderson."""
    size, base, total, squares = len(samples), samples[0], 0.0, 0.0
    filtered = np.empty((size, LANES))
    for i in range(size):
        store(filtered, i, samples[i] - offset)
        total, squares = total + (samples[i] - base), squares + (samples[i] - base) ** 2
    for first in range(0, len(sections), _PASS):
        _filter(filtered, sections, state, first)
    shift, mean = total / size, (total + size * base) / size
    levels, low, high = _cells(samples, filtered, lead, mean)
    rows = np.empty((len(levels), TOP_BYTES + levels.shape[1]), np.uint8)
    for row, unsettled in enumerate((0, coda, trace)):
        bits = np.float32(_quantise(levels[row], lead, unsettled, rows[row, TOP_BYTES:])).view(np.uint32)
        for place in range(TOP_BYTES):
            rows[row, place] = bits >> 8 * place & 255
    rms, peak = math.sqrt(max(0.0, squares / size - shift * shift)), max(high - base - shift, shift - (low - base))
    return rms, peak, _clipped(samples, lead, mean, low) | _clipped(samples, lead, mean, high), rows


@compiled
def _cells(samples: Floats, filtered: Floats, lead: int, mean: float) -> tuple[Floats, float, float]:
    """Rows of peak counts, envelope and Wood-Anderson peak; and the extremes of the samples."""
    count = (lead + len(samples) + CELL_SAMPLES - 1) // CELL_SAMPLES
    levels, low, high = np.empty((3, count)), samples[0], samples[0]
    for cell in range(count):
        first, stop = max(0, cell * CELL_SAMPLES - lead), min(len(samples), (cell + 1) * CELL_SAMPLES - lead)
        least = most = samples[first]
        power = peak = spread(0.0)
        for i in range(first, stop):
            sample, square = load(samples, i), load(filtered, i) * load(filtered, i)
            least, most = where(least > sample, sample, least), where(sample > most, sample, most)
            power, peak = power + square, where(square > peak, square, peak)
        levels[0, cell] = max(most - mean, mean - least)
        levels[1, cell], levels[2, cell] = math.sqrt(power[_CODA] / (stop - first)), math.sqrt(peak[_TRACE])
        low, high = min(low, least), max(high, most)
    return levels, low, high


@borrowing
def _filter(values: Floats, sections: Floats, state: Floats, k: int) -> None:
    """Run four sections from the kth in place, with their state in variables so that it stays in registers."""
    a, b, c, d = _taps(sections, k), _taps(sections, k + 1), _taps(sections, k + 2), _taps(sections, k + 3)
    p, q, r, s = load(state, (k, 0)), load(state, (k, 1)), load(state, (k + 1, 0)), load(state, (k + 1, 1))
    t, u, v, w = load(state, (k + 2, 0)), load(state, (k + 2, 1)), load(state, (k + 3, 0)), load(state, (k + 3, 1))
    for i in range(len(values)):
        value, p, q = run_section(a, load(values, i), p, q)
        value, r, s = run_section(b, value, r, s)
        value, t, u = run_section(c, value, t, u)
        value, v, w = run_section(d, value, v, w)
        store(values, i, value)
    for place, kept in enumerate((p, q, r, s, t, u, v, w)):
        store(state, (k + place // 2, place % 2), kept)


@borrowing
def _taps(rows: Floats, k: int) -> tuple[Lanes, ...]:
    return load(rows, (k, 0)), load(rows, (k, 1)), load(rows, (k, 2)), load(rows, (k, 3)), load(rows, (k, 4))


@borrowing
def _quantise(levels: Floats, lead: int, unsettled: int, steps: NDArray[np.uint8]) -> float:
    """Fill in the steps below the top, and return that. A cell is unknown if its filter has not settled before it."""
    first, top = (lead + unsettled + CELL_SAMPLES - 1) // CELL_SAMPLES if unsettled else 0, 0.0
    for cell in range(first, len(levels)):
        if levels[cell] < _LARGEST:
            top = max(top, levels[cell])
    for cell in range(len(levels)):
        if cell < first or not 0 < levels[cell] < _LARGEST:
            steps[cell] = UNKNOWN
        else:
            steps[cell] = int(min(UNKNOWN - 1.0, STEPS_PER_OCTAVE * math.log2(top / levels[cell]) + 0.5))
    return top


@borrowing
def _clipped(samples: Floats, lead: int, mean: float, extreme: float) -> int:
    """A bit for each cell that reaches this extreme, if that looks like a limit of the equipment."""
    reach = abs(extreme - mean)
    if reach < RAIL_COUNTS and abs(extreme) < FULL_SCALE and extreme == int(extreme):
        return 0
    found = FULL_SHARE * FULL_SCALE <= abs(extreme) <= FULL_SCALE
    cells = length = hits = near = 0
    for i in range(len(samples)):  # a quick count, which clears nearly all records
        near += abs(samples[i] - extreme) <= PLATEAU_SHARE * reach
    if not found and near < min(PLATEAU_SAMPLES, RAIL_HITS):
        return 0
    steep = False
    for i in range(1, len(samples) - 1):
        if abs(load(samples, i) - extreme) > PLATEAU_SHARE * reach:
            length = 0
            continue
        cells |= 1 << ((lead + i) // CELL_SAMPLES)
        length += 1
        before, after = abs(samples[i - length] - extreme), abs(samples[i + 1] - extreme)
        found = found or (length >= PLATEAU_SAMPLES and min(before, after) > CLIFF_SHARE * reach)
        if samples[i] == extreme:
            hits += 1
            steep = steep or max(before, after) > RAIL_STEP_SHARE * reach
    return cells if found or (steep and hits >= RAIL_HITS) else 0
