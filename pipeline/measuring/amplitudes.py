"""What a summary says about amplitudes: peaks, the coda's envelope and clipping, cell by cell."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import groupby, pairwise

import numpy as np
from numpy.typing import NDArray

from pipeline.compiled import borrowing, compiled
from pipeline.earth.noise import MICROSEISM_HZ
from pipeline.earth.response import Calibration, Response
from pipeline.lanes import LANES, Lanes, load, spread, store, where
from pipeline.logarithm import take_logs
from pipeline.measuring.butterworth import run_section, section
from pipeline.measuring.levels import CELL_SAMPLES, STEPS_PER_OCTAVE, TOP_BYTES, UNKNOWN
from pipeline.measuring.wood_anderson import SETTLING_FOLDS, wood_anderson_filter
from pipeline.records import ChannelId, Floats, Ints, Summary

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
    """Summarises one channel, whole stretches at a time, so that packets leave no mark."""

    def __init__(self, channel: ChannelId, calibrations: Sequence[Calibration] = ()) -> None:
        self._channel, self._calibrations = channel, calibrations
        self._next: tuple[int, float, Response | None] | None = None  # the time, rate and response to go on with
        self._sections = self._state = _NO_SECTIONS
        self._offset, self._has_trace = 0.0, False
        self._unsettled = (0, 0)  # samples still to pass, for the envelope and the Wood-Anderson trace

    def summarise(
        self, samples: Floats, index: int, edges: list[int], edges_ns: list[int], rate_hz: float
    ) -> list[Summary]:
        """A summary from each edge to the next. Edges are places in the samples; a stretch is all NaN or has none."""
        summaries: list[Summary] = []
        flats = np.isnan(samples[edges[:-1]]).tolist()
        for (flat, response), alike in groupby(zip(flats, map(self._response, edges_ns, edges_ns[1:]), strict=True)):
            own = slice(len(summaries), len(summaries) + len(list(alike)) + 1)
            if flat:
                summaries += [Summary(self._channel, *ns, rate_hz, "flat", 0.0, 0.0) for ns in pairwise(edges_ns[own])]
            else:
                summaries += self._live(samples, index, edges[own], edges_ns[own], rate_hz, response)
        return summaries

    def _response(self, start_ns: int, end_ns: int) -> Response | None:
        for each in self._calibrations:
            if each.covers(start_ns, end_ns):
                return each.response
        return None

    def _live(
        self, samples: Floats, index: int, edges: list[int], ns: list[int], rate_hz: float, response: Response | None
    ) -> list[Summary]:
        if self._next != (ns[0], rate_hz, response):
            self._sections, self._unsettled, self._has_trace = _filters(response, rate_hz)
            self._state = np.zeros((len(self._sections), 2, LANES))
            self._offset = float(samples[edges[0] : edges[1]][:OFFSET_SAMPLES].mean())
        self._next, (coda, trace), count = (ns[-1], rate_hz, response), self._unsettled, edges[-1] - edges[0]
        self._unsettled = max(0, coda - count), max(0, trace - count)
        sizes, marks, steps = _measure(
            samples, index, np.array(edges), self._offset, self._sections, self._state, coda, trace
        )
        channel, packed, has_trace, summaries = self._channel, steps.tobytes(), self._has_trace, []
        for (start_ns, end_ns), (rms, peak), own in zip(pairwise(ns), sizes.tolist(), marks.tolist(), strict=True):
            lead, clipped, a, b, c, d = own
            rows = packed[a:b], packed[b:c], packed[c:d] if has_trace else b""
            summaries.append(Summary(channel, start_ns, end_ns, rate_hz, "live", rms, peak, lead, *rows, clipped))
        return summaries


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
    samples: Floats, index: int, edges: Ints, offset: float, sections: Floats, state: Floats, coda: int, trace: int
) -> tuple[Floats, Ints, NDArray[np.uint8]]:
    """By stretch, its RMS and peak; its lead, its clipped cells, and the edges of its three rows; and their bytes."""
    count, longest, end = len(edges) - 1, 0, 0
    for k in range(count):
        longest = max(longest, edges[k + 1] - edges[k])
    cells = longest // CELL_SAMPLES + 2
    sizes, marks = np.empty((count, 2)), np.empty((count, 6), np.int64)
    filtered, levels = np.empty((longest, LANES)), np.empty((4, cells))
    steps = np.empty(3 * count * (TOP_BYTES + cells), np.uint8)
    for k in range(count):
        own, lead = samples[edges[k] : edges[k + 1]], (index + edges[k]) % CELL_SAMPLES
        for i in range(len(own)):
            store(filtered, i, own[i] - offset)
        for first in range(0, len(sections), _PASS):
            _filter(filtered[: len(own)], sections, state, first)
        cells = (lead + len(own) + CELL_SAMPLES - 1) // CELL_SAMPLES
        sizes[k, 0], mean, low, high = _cells(own, filtered, lead, cells, levels)
        sizes[k, 1] = max(high - mean, mean - low)
        marks[k, 0], marks[k, 1], marks[k, 2] = lead, clipped_cells(own, lead, mean, low, high), end
        for row, unsettled in enumerate((0, coda, trace)):
            start, end = end, end + TOP_BYTES + cells
            _quantise(levels[row, :cells], lead, max(0, unsettled + edges[0] - edges[k]), steps[start:end])
            marks[k, 3 + row] = end
    return sizes, marks, steps[:end]


@borrowing
def _cells(samples: Floats, filtered: Floats, lead: int, count: int, levels: Floats) -> tuple[float, ...]:
    """Fill rows of peak counts, envelope and Wood-Anderson peak. Returns the RMS, the mean and the extremes."""
    base = low = high = samples[0]
    total = squares = 0.0
    for cell in range(count):
        first, stop = max(0, cell * CELL_SAMPLES - lead), min(len(samples), (cell + 1) * CELL_SAMPLES - lead)
        least = most = samples[first]
        power = peak = spread(0.0)
        for i in range(first, stop):
            sample, square = load(samples, i), load(filtered, i) * load(filtered, i)
            least, most = where(least > sample, sample, least), where(sample > most, sample, most)
            power, peak = power + square, where(square > peak, square, peak)
            total, squares = total + (sample - base), squares + (sample - base) ** 2
        levels[0, cell], levels[3, cell] = most, least
        levels[1, cell], levels[2, cell] = math.sqrt(power[_CODA] / (stop - first)), math.sqrt(peak[_TRACE])
        low, high = min(low, least), max(high, most)
    shift, mean = total / len(samples), (total + len(samples) * base) / len(samples)
    for cell in range(count):
        levels[0, cell] = max(levels[0, cell] - mean, mean - levels[3, cell])
    return math.sqrt(max(0.0, squares / len(samples) - shift * shift)), mean, low, high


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
def _quantise(levels: Floats, lead: int, unsettled: int, row: NDArray[np.uint8]) -> None:
    """Pack a row, using up its levels. A cell is unknown if its filter has not settled before it."""
    first, top = (lead + unsettled + CELL_SAMPLES - 1) // CELL_SAMPLES if unsettled else 0, 0.0
    for cell in range(len(levels)):
        levels[cell] = levels[cell] if cell >= first and levels[cell] < _LARGEST else 0.0
        top = max(top, levels[cell])
    for place in range(TOP_BYTES):
        row[place] = np.float32(top).view(np.uint32) >> 8 * place & 255
    for cell in range(len(levels)):
        levels[cell] = top / levels[cell]
    take_logs(levels)
    for cell in range(len(levels)):
        step = STEPS_PER_OCTAVE / math.log(2) * levels[cell] + 0.5
        row[TOP_BYTES + cell] = UNKNOWN if np.isnan(step) else int(min(UNKNOWN - 1.0, step))


@compiled
def clipped_cells(samples: Floats, lead: int, mean: float, low: float, high: float) -> int:
    """A bit for each cell that reaches an extreme of the samples, if that looks like a limit of the equipment."""
    return _clipped(samples, lead, mean, low) | _clipped(samples, lead, mean, high)


@borrowing
def _clipped(samples: Floats, lead: int, mean: float, extreme: float) -> int:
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
