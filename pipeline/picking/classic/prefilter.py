"""The causal filter in front of a classic detector."""

import math

import numpy as np
from numpy.typing import NDArray

from pipeline.measuring.butterworth import section
from pipeline.picking.bands import TOP_SHARE
from pipeline.picking.filters import STATES, THROUGH, band_pass
from pipeline.records import Floats

SETTLING_PERIODS = 10
"""Of its corner: by then a section has forgotten its start, to the last bit."""


class Filter:
    """Butterworth sections: up to two high-passes and a low-pass. With no corner it changes nothing."""

    def __init__(self, rate_hz: float, low_hz: float | None, high_hz: float | None, steep: bool = False) -> None:
        corners = _corners(rate_hz, low_hz, high_hz, steep)
        self.memory = sum(math.ceil(SETTLING_PERIODS * rate_hz / hz) for hz, _ in corners)
        self._rate_hz, self._state = rate_hz, np.full(STATES, np.nan)
        self._sections = [section(float(hz), float(rate_hz), high_pass) for hz, high_pass in corners]
        self._taps = np.array([*self._sections, *[THROUGH] * (3 - len(corners))])

    def __call__(self, trace: Floats) -> Floats:
        trace = np.ascontiguousarray(trace)
        if not self._sections:
            return trace
        out = np.empty(len(trace))
        band_pass(trace, self._taps, self._state, out)
        return out

    def gain(self, frequency_hz: Floats) -> Floats:
        delay = np.exp(-2j * np.pi * frequency_hz / self._rate_hz)
        gain: NDArray[np.complex128] = np.ones_like(delay)
        for b0, b1, a1, a2 in self._sections:
            gain = gain * (b0 + b1 * delay + b0 * delay**2) / (1 + a1 * delay + a2 * delay**2)
        return np.asarray(np.abs(gain), np.float64)


def describe_band(rate_hz: float, low_hz: float | None, high_hz: float | None) -> str:
    """Only the corners that act at this rate."""
    corners = _corners(rate_hz, low_hz, high_hz)
    return " and ".join(f"{'above' if high_pass else 'below'} {hz:g} Hz" for hz, high_pass in corners) or "unfiltered"


def _corners(
    rate_hz: float, low_hz: float | None, high_hz: float | None, steep: bool = False
) -> list[tuple[float, bool]]:
    """Of each section, with whether it is a high-pass."""
    corners = [(low_hz, True)] * (1 + steep) if low_hz else []
    return [*corners, (high_hz, False)] if high_hz and high_hz < TOP_SHARE * rate_hz else corners
