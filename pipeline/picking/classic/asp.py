"""The WORKER of McEvilly and Majer (1981): a P, an S if there is one, and the 14 values that describe them."""

import math
from collections.abc import Callable

import numpy as np
from msgspec import Struct

from pipeline.figures import rounded, shortened
from pipeline.picking.bands import choose_bands
from pipeline.picking.character import first_motion
from pipeline.picking.classic.asp_series import DEMEANED, LTA, ROW, SMOOTH, STA, Series
from pipeline.picking.classic.asp_settings import Lengths, scaled
from pipeline.picking.classic.asp_spectra import WINDOWS, fit_window, window
from pipeline.picking.classic.asp_states import (
    DETECTING,
    NO_S,
    P_FOUND,
    P_LEVEL,
    ROWS,
    S_LEVEL,
    STATE,
    Factors,
    follow,
    mean_until_gap,
)
from pipeline.picking.classic.prefilter import describe_band
from pipeline.picking.picker import Detection, Responses
from pipeline.picking.settings import PickerSettings
from pipeline.records import Floats, Phase, WorkerFit, WorkerValues

DIGITS = 5
"""As the paper prints its values. The last bits of a restarted filter do not show in them."""
LEAST_S1 = 0.01
"""Of the LTA: what PP is divided by where the samples before the P cancel."""
SWING_LTAS = 4.0
"""A sample of this size is part of the wave: over three standard deviations of Gaussian noise."""
S_LEAN = {"P": -2.0, "S": 2.0}
"""Short of certainty: the P trigger also fires on the S of a P that it missed."""
RMS_OVER_MEAN = math.sqrt(math.pi / 2)
"""Of the absolute value of Gaussian noise."""
ROOM = 2048
"""Samples that are taken before the saved series must be moved up."""


class _Arrival(Struct):
    """A phase that has been timed, and waits for its windows to fill."""

    phase: Phase
    trigger: int
    index: int
    early: float
    lta: float
    s_minus_p_s: float | None = None
    settled: bool = False
    """Whether it is known if there is an S."""
    hinted: bool = False


class AspPicker:
    def __init__(self, settings: PickerSettings, rate_hz: float, index: int) -> None:
        choose_bands(settings, rate_hz)  # raises where the limits leave no band
        asp, self._settings, self._rate_hz = settings.asp, settings, rate_hz
        self._lengths = lengths = Lengths.at(rate_hz, asp)
        self._factors = Factors(float(asp.kp), asp.tth / 8, float(asp.ks), asp.ls / 8)
        self._averages = Series(settings, lengths, rate_hz)
        longest = scaled(WINDOWS["S"][-1], rate_hz)
        self.lag = max(lengths.search, lengths.saved + 1, longest) + 1
        # An event that began as the averages settled is over after the reset, and its quiet after that.
        self.memory = self._averages.memory + lengths.reset + lengths.saved + self.lag
        self._kept = self._filled = self.lag + longest
        self._series = np.zeros((ROWS, self._kept + max(ROOM, self._kept // 8)))
        self._series[:ROW] = np.nan
        self._first = index - self._kept  # the index of the first column
        self._waiting: list[_Arrival] = []
        self._p: _Arrival  # the latest
        self._responses: Responses = lambda row, index: None

    def calibrate(self, responses: Responses) -> None:
        """Without this, spectra stay in counts."""
        self._responses = responses

    def feed(self, samples: Floats) -> list[Detection]:
        return self._feed(samples, None)

    def hints(self) -> list[Detection]:
        """The paper's P and S messages: each phase once its amplitude is known, ahead of its spectrum."""
        ready = [each for each in self._waiting if not each.hinted and self._has(each.index + self._span(each))]
        for each in ready:
            each.hinted = True
        return [self._detection(each, None) for each in ready if self._is_wanted(each)]

    def trace(self, samples: Floats) -> Floats:
        """Take samples as `feed` does, but give the series and states that they make."""
        parts = [np.empty((ROWS, 0))]
        self._feed(samples, parts.append)
        return np.concatenate(parts, axis=1)

    def _feed(self, samples: Floats, watch: Callable[[Floats], None] | None) -> list[Detection]:
        detections: list[Detection] = []
        while samples.shape[1]:
            if self._filled == self._series.shape[1]:
                self._series[:, : self._kept] = self._series[:, -self._kept :]
                self._first, self._filled = self._first + self._filled - self._kept, self._kept
            start = self._filled
            self._filled = min(start + samples.shape[1], self._series.shape[1])
            self._averages.feed(samples[:, : self._filled - start], self._first + start, self._series, start)
            samples = samples[:, self._filled - start :]
            for found in follow(self._series, start, self._filled, self._lengths, self._factors):
                self._note(*found)
            if watch:
                watch(self._series[:, start : self._filled].copy())
            while self._waiting and self._is_due(self._waiting[0]):
                arrival = self._waiting.pop(0)
                if self._is_wanted(arrival):
                    detections.append(self._detection(arrival, self._fit(arrival)))
        return detections

    def _note(self, kind: int, column: int, back: float, lta: float) -> None:
        trigger, whole = self._first + column, math.floor(round(back, 2))
        arrival = _Arrival("P" if kind == P_FOUND else "S", trigger, trigger - whole, round(back, 2) - whole, lta)
        if kind == P_FOUND:
            self._p = arrival
        else:
            self._p.settled = arrival.settled = True
            if kind == NO_S:
                return
            self._p.s_minus_p_s = arrival.s_minus_p_s = (arrival.index - self._p.index - arrival.early) / self._rate_hz
        self._waiting.append(arrival)

    def _has(self, stop: int) -> bool:
        return stop <= self._first + self._filled

    def _span(self, arrival: _Arrival) -> int:
        return self._lengths.pa if arrival.phase == "P" else self._lengths.sa

    def _is_due(self, arrival: _Arrival) -> bool:
        lead, length = window(arrival.phase, arrival.s_minus_p_s, self._rate_hz)
        return arrival.settled and self._has(arrival.index + max(length - lead, self._span(arrival)))

    def _amplitude(self, arrival: _Arrival) -> float:
        return mean_until_gap(self._series[SMOOTH], arrival.index - self._first, self._span(arrival))

    def _is_wanted(self, arrival: _Arrival) -> bool:
        return self._amplitude(arrival) >= (self._settings.threshold or 0.0) * arrival.lta

    def _fit(self, arrival: _Arrival) -> WorkerFit | None:
        lead, length = window(arrival.phase, arrival.s_minus_p_s, self._rate_hz)
        at = arrival.index - self._first
        response = self._responses(int(self._series[ROW, at]), arrival.index)
        samples = self._series[DEMEANED, at - lead : at - lead + length]
        # A response has the amplifier's gain in it.
        fit = fit_window(
            samples / (1 if response else self._settings.asp.g), self._rate_hz, self._averages.gain, response
        )
        return fit and WorkerFit(length, _figure(fit.level), _figure(fit.corner_hz), _figure(fit.slope), fit.calibrated)

    def _detection(self, arrival: _Arrival, fit: WorkerFit | None) -> Detection:
        at, four, is_p = arrival.index - self._first, self._lengths.four, arrival.phase == "P"
        signal, row, amplitude = self._series[DEMEANED], int(self._series[ROW, at]), self._amplitude(arrival)
        polarity = _polarity(signal[at - four : at], signal[at : at + four], arrival.lta) if is_p else 0.0
        s_minus_p_s = None if is_p or arrival.s_minus_p_s is None else round(arrival.s_minus_p_s, 9)
        quality = _figure(amplitude / arrival.lta)
        cycles = _cycles(signal[at - 1 : at + self._span(arrival)])
        return Detection(
            index=arrival.index,
            early_samples=arrival.early,
            row=row,
            # The longer a phase takes to trigger, the less sharp it is.
            sigma_samples=math.hypot(four / 2 if is_p else four, (arrival.trigger - arrival.index) / 2),
            strength=quality,
            s_lean=S_LEAN[arrival.phase],
            first_motion=self._first_motion(at, arrival.lta, cycles) if is_p and row == 0 and cycles else 0.0,
            amplitude=RMS_OVER_MEAN * math.sqrt(max(0.0, amplitude**2 - arrival.lta**2)),
            frequency_hz=cycles * self._rate_hz,
            phase=arrival.phase,
            worker=WorkerValues(_figure(amplitude / self._settings.asp.g), quality, polarity, s_minus_p_s, fit),
        )

    def _first_motion(self, at: int, lta: float, cycles: float) -> float:
        """Not from PP: PT is some samples late, so that PP often has the sign of the second swing."""
        reach, before = self._lengths.sta, 2 * self._lengths.pa
        signal = self._series[DEMEANED, at - before : at + self._lengths.pa]
        large = np.flatnonzero(np.abs(signal[before - reach : before + reach]) > SWING_LTAS * lta)
        onset = before - reach + int(large[0]) if len(large) else before
        return first_motion(signal, cycles, before // 4, onset, round(1 / cycles))


def _polarity(before: Floats, after: Floats, lta: float) -> float:
    """PP = (S2 - S1) / |S1|; 0 where a gap cuts in."""
    first, second = math.fsum(before), math.fsum(after)
    return 0.0 if math.isnan(first + second) else _figure((second - first) / max(abs(first), LEAST_S1 * lta))


def _cycles(signal: Floats) -> float:
    """Per sample, of the sine whose steps are as large for its size."""
    steps, size = np.nansum(np.diff(signal) ** 2), np.nansum(signal**2)
    return math.asin(min(1.0, math.sqrt(steps / size) / 2)) / math.pi if size else 0.0


def _figure(value: float) -> float:
    return shortened(value, DIGITS)


def describe(settings: PickerSettings, rate_hz: float) -> dict[str, str]:
    """The derived settings, for people."""
    choose_bands(settings, rate_hz)
    asp, lengths = settings.asp, Lengths.at(rate_hz, settings.asp)
    p_windows, s_windows = (", ".join(str(scaled(each, rate_hz)) for each in own) for own in WINDOWS.values())
    return {
        "kind": "asp",
        "filter": describe_band(rate_hz, settings.lowest_hz, settings.highest_hz),
        "averages": f"N {lengths.n}, STA {lengths.sta}, LTA {lengths.lta}, PA {lengths.pa}, SA {lengths.sa} samples",
        "P": f"triggers at {asp.kp:g} LTA, timed at {asp.tth / 8:g} LTA",
        "S": f"triggers at {asp.ks:g} PA, timed at {asp.ls / 8:g} PA, within {rounded(lengths.search / rate_hz)} s",
        "spectral windows": f"P {p_windows}; S {s_windows} samples",
    } | ({"threshold": f"a PQ or SQ of {settings.threshold:g}"} if settings.threshold else {})


def characteristic(
    settings: PickerSettings, rate_hz: float, samples: Floats
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Curves and thresholds, in counts. A threshold is NaN while it is not in force."""
    series = AspPicker(settings, rate_hz, 0).trace(samples)
    timing = np.where(series[STATE] == DETECTING, settings.asp.tth / 8 * series[LTA], np.nan)
    curves = {"X'": series[SMOOTH], "STA": series[STA], "LTA": series[LTA]}
    return curves, {"P trigger": series[P_LEVEL], "P timing": timing, "S trigger": series[S_LEVEL]}
