"""The optional picker: the peaks of PhaseNet's P and S probabilities (Zhu and Beroza 2019)."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from pipeline.compiled import compiled
from pipeline.lanes import LANES
from pipeline.measuring.butterworth import section
from pipeline.picking.bands import AFTER_CELLS, NEURAL_WINDOW, choose_bands, choose_view
from pipeline.picking.character import describe, first_motion, shape
from pipeline.picking.filters import THROUGH, design, filter_window, filtered
from pipeline.picking.picker import Detection
from pipeline.picking.settings import PickerSettings
from pipeline.picking.timing import LEAD_CELLS, LOWER_BANDS, QUIET_CELLS, SETTLE_CELLS, power, time_onset
from pipeline.records import Floats

Model = Callable[[NDArray[np.float32]], NDArray[np.float32]]
"""From one window, rows E, N and Z, to the probabilities of noise, P and S at each of its samples."""

# Lengths are in the samples that the model sees.
HOP = NEURAL_WINDOW // 2
BLEND = np.sin(np.pi * (np.arange(NEURAL_WINDOW) + 0.5) / NEURAL_WINDOW) ** 2
"""Two windows see each sample, and their weights add up to one. Each counts least where it has least context."""
APART = 50
"""Of two peaks of one phase that are closer than this, the lower is a ripple."""
EDGE = 50
"""Data that starts or stops looks like an onset, so nothing is picked this close to where any component does."""
SLOWEST_CELL = 128
"""Slower bands take no part in describing an onset: the model cannot have seen it there."""
WIDTH_SHARE = 0.15
"""The time's uncertainty, as a share of the peak's width at half height, at a probability of one."""
LEAN_FLOOR = 0.002
"""Added to both probabilities, so that a faint peak cannot be sure of its phase."""
STAND_INS = (0, 1, 2), (1, 2, 0), (2, 1, 0)
"""For each row, the components that may fill it, best first."""


class NeuralPicker:
    """Windows start at whole multiples of the hop since 1970, so neither packets nor restarts move them."""

    def __init__(self, model: Model, settings: PickerSettings, rate_hz: float, index: int) -> None:
        self._model, self._rate_hz, self._view = model, rate_hz, choose_view(settings, rate_hz)
        step = self._view.step
        self._hop, self._edge = HOP * step, EDGE * step
        self.lag = 2 * self._hop + APART * step + 1
        bands = tuple(band for band in choose_bands(settings, rate_hz) if band.cell_samples <= SLOWEST_CELL * step)
        self._taps, self._cells = design(bands, rate_hz, steep=False), np.array([band.cell_samples for band in bands])
        high_pass = section(self._view.low_hz, rate_hz, high_pass=True)
        self._high_pass = np.array([high_pass, THROUGH, THROUGH])
        self._start = (index // self._hop - 1) * self._hop
        """Of the next window."""
        self._past = LEAD_CELLS * int(self._cells[-1]) + APART * step + self._edge
        self.memory = self.lag + self._past
        self._samples = np.full((self._past + 2 * self._hop, LANES), np.nan)
        self._filled = self._past + index - self._start
        self._curves = np.zeros((2, 2 * APART + NEURAL_WINDOW))
        """P and S, from a little before the next window."""

    def feed(self, samples: Floats) -> list[Detection]:
        found = []
        while samples.shape[1]:
            count = min(samples.shape[1], len(self._samples) - self._filled)
            self._samples[self._filled : self._filled + count, :3] = samples[:, :count].T
            samples, self._filled = samples[:, count:], self._filled + count
            if self._filled == len(self._samples):
                found += self._look()
                self._samples[: -self._hop] = self._samples[self._hop :]
                self._curves = np.pad(self._curves[:, HOP:], ((0, 0), (0, HOP)))
                self._start, self._filled = self._start + self._hop, self._filled - self._hop
        return found

    def _look(self) -> list[Detection]:
        """Run the full window, which settles the curves of its first half."""
        if not np.isnan(self._samples[self._past :]).all():
            self._curves[:, 2 * APART :] += BLEND * self._model(self._prepare())[1:]
        found = []
        for place, phase in _peaks(self._curves[:, : 2 * APART + HOP], self._view.threshold):
            at = self._past + (place - 2 * APART) * self._view.step
            missing = np.isnan(self._samples[at - self._edge : at + self._edge, :3].T)
            if not missing.all() and (missing == missing[:, :1]).all():
                found.append(self._examine(place, phase, at))
        return found

    def _prepare(self) -> NDArray[np.float32]:
        traces = np.array([filtered(row, self._high_pass) for row in self._samples.T[:3]])[:, self._past :]
        absent = [np.isnan(trace).all() for trace in traces]
        # Copies rather than zeros: a lone vertical then gives more of its picks, and surer ones.
        traces = _mirror_into_gaps(traces[[next(row for row in rows if not absent[row]) for rows in STAND_INS]])
        if self._view.high_hz < self._rate_hz / 2:  # a steep low-pass with no delay, and the decimation
            spectra = np.fft.rfft(traces)
            spectra /= np.sqrt(1 + (np.fft.rfftfreq(traces.shape[1], 1 / self._rate_hz) / self._view.high_hz) ** 16)
            traces = np.fft.irfft(spectra, NEURAL_WINDOW)
        traces = traces[::-1] - traces[::-1].mean(axis=1, keepdims=True)
        spread = traces.std(axis=1, keepdims=True)
        return np.asarray(traces / np.where(spread > 0, spread, 1), np.float32)

    def _examine(self, place: int, phase: int, at: int) -> Detection:
        curve, (p, s) = self._curves[phase, place - APART : place + APART + 1], self._curves[:, place]
        width = np.count_nonzero(curve > curve[APART] / 2) * self._view.step
        band, group = self._clearest(at, phase)
        cell = int(self._cells[band])
        quiet, onset = SETTLE_CELLS * cell, LEAD_CELLS * cell
        window = self._samples[at - onset : at + (AFTER_CELLS + 2) * cell]
        traces = filter_window(window, self._taps[: band + 1 + LOWER_BANDS])
        row, _, _, amplitude, cycles = describe(traces, band, group, quiet, onset, cell)
        # The model's time can be half a swing off, which would turn the first motion over.
        swing = time_onset(traces, self._cells, band, cell, group, 0.0)[0]
        present = ~np.isnan(window[onset, :3])
        row = row if present[row] else int(present.argmax())
        return Detection(
            index=self._start - self._past + at,
            row=row,
            sigma_samples=WIDTH_SHARE * width / math.sqrt(curve[APART]),
            strength=min(float(curve[APART]), 1.0),
            s_lean=math.log((s + LEAN_FLOOR) / (p + LEAN_FLOOR)),
            first_motion=first_motion(window[:, 0], cycles, quiet, swing, cell),
            amplitude=amplitude,
            frequency_hz=cycles * self._rate_hz if cycles > 0 else 0.0,
            shape=("wave", "spike", "step")[shape(window[:, row], quiet, swing)],
        )

    def _clearest(self, at: int, phase: int) -> tuple[int, int]:
        """The band in which the energy rises most, and its group: the vertical for P and the horizontals for S."""
        present = ~np.isnan(self._samples[at, :3])
        group = int(present[1:].any() and (phase == 1 or not present[0]))
        rows = [row for row in range(3) if present[row] and min(row, 1) == group]
        onset = LEAD_CELLS * int(self._cells[-1])
        traces = filter_window(self._samples[at - onset : at + AFTER_CELLS * self._cells[-1]], self._taps)
        rises = []
        for band, cell in enumerate(self._cells.tolist()):
            before = sum(_row_power(traces, band, row, onset - QUIET_CELLS * cell, onset) for row in rows)
            after = sum(_row_power(traces, band, row, onset, onset + AFTER_CELLS // 2 * cell) for row in rows)
            rises.append(after / before / cell if before > 0 else 0.0)
        return int(np.argmax(rises)), group


@compiled
def _row_power(traces: Floats, band: int, row: int, start: int, stop: int) -> float:
    return float(power(traces, band, start, stop)[row])


def characteristic(
    model: Model, settings: PickerSettings, rate_hz: float, samples: Floats, index: int = 0
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """The probabilities of P and S at each sample, and the threshold. `index` is that of the first sample."""
    view, count, settled = choose_view(settings, rate_hz), samples.shape[1], []

    class Watched(NeuralPicker):
        def _look(self) -> list[Detection]:
            found = super()._look()
            settled.append(self._curves[:, 2 * APART : 2 * APART + HOP].copy())
            return found

    picker = Watched(model, settings, rate_hz, index)
    lead = index - picker._start
    picker.feed(np.pad(samples, ((0, 0), (0, picker.lag)), constant_values=np.nan))
    curves = np.repeat(np.hstack(settled), view.step, axis=1)[:, lead : lead + count]
    curves[:, np.isnan(samples).all(axis=0)] = np.nan
    return {"P": curves[0], "S": curves[1]}, {"threshold": np.full(count, view.threshold)}


def _mirror_into_gaps(traces: Floats) -> Floats:
    """Silence is unlike anything the model was trained on, so the data next to a gap is mirrored into it.

    A gap in some components alone becomes zeros: there, a mirrored wave could be picked.
    """
    missing = np.isnan(traces).all(axis=0)
    traces = np.nan_to_num(traces)
    runs = np.flatnonzero(np.diff(missing, prepend=True, append=True)).reshape(-1, 2)
    borders = [0, *(runs[:-1, 1] + runs[1:, 0]) // 2, traces.shape[1]]
    for (start, stop), low, high in zip(runs, borders, borders[1:], strict=False):
        traces[:, low:high] = np.pad(traces[:, start:stop], ((0, 0), (start - low, high - stop)), mode="reflect")
    return traces


def _peaks(curves: Floats, threshold: float) -> list[tuple[int, int]]:
    """Places and phases in order of time, but for the `APART` samples at each end. A phase must beat the other."""
    inner = curves[:, APART:-APART]
    tops = (
        (inner >= threshold) & (inner > curves[:, APART - 1 : -APART - 1]) & (inner >= curves[:, APART + 1 : 1 - APART])
    )
    tops &= [inner[0] >= inner[1], inner[1] > inner[0]]
    return [
        (place + APART, phase)
        for place, phase in np.argwhere(tops.T).tolist()
        if curves[phase, place : place + 2 * APART + 1].argmax() == APART
    ]
