"""A recursive filter from a channel's counts to the trace of a Wood-Anderson seismometer of gain 1, in nm."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from pipeline.earth.response import Response, complex_roots
from pipeline.records import Floats

PERIOD_S, DAMPING = 0.8, 0.7
"""As measured by Uhrhammer and Collins (1990), and adopted by IASPEI."""
LOWEST_HZ = 0.14
"""At 0.2 Hz its phase changes real peaks by 11%. A lower one lets in more noise and takes longer to settle."""
MOST_BOOST, REFERENCE_HZ = 200.0, 10.0
"""Where a sensor is so much deafer than at the reference, undoing that would only raise its own noise."""
EXACT_SHARE, FITTED_SHARE, MOST_TRIM = 0.15, 0.38, 3.0
"""Of the sample rate. Roots below the first are undone exactly. Five taps make up for the others, and for sampling,
as far as the second and by no more than the factor."""
SETTLING_FOLDS = 4.6
"""A filter's start has died away to 1% after so many time constants."""

Complexes = NDArray[np.complex128]


@lru_cache(maxsize=1024)
def wood_anderson_filter(response: Response, rate_hz: float) -> tuple[Floats, int] | None:
    """Rows of b0, b1, b2, a1 and a2, and the samples that they take to settle. None where the rate is too low."""
    reference_hz = min(REFERENCE_HZ, rate_hz / 10)
    if reference_hz < 1 / PERIOD_S:
        return None
    with np.errstate(all="ignore"):
        trial_hz = np.geomspace(LOWEST_HZ, reference_hz, 64)
        gains = np.abs(response.at(trial_hz))
        corner = 2 * math.pi * trial_hz[np.argmax(gains * MOST_BOOST >= gains[-1])]
        zeros, poles = _roots(response, corner, 2 * math.pi * EXACT_SHARE * rate_hz)
        sampled_zeros, sampled_poles = np.exp(zeros / rate_hz), np.exp(poles / rate_hz)

        hz = np.append(np.linspace(0.01, FITTED_SHARE, 38) * rate_hz, reference_hz)
        s = 2j * np.pi * hz
        exact = _gain(s, zeros, poles)
        rest = np.abs(1e9 * Response.geophone(PERIOD_S, DAMPING, 1.0).at(hz) / (s * response.at(hz))) / exact
        rest = np.where(hz < reference_hz / 2, rest[-1], np.clip(rest, rest[-1] / MOST_TRIM, rest[-1] * MOST_TRIM))
        wanted = rest * exact / _gain(np.exp(s / rate_hz), sampled_zeros, sampled_poles)
    if not (np.isfinite(wanted).all() and wanted.min() > 0):
        return None
    weights = np.minimum(1.0, 0.1 * rate_hz / hz) ** 2  # displacement, and so the peak, lies in the low frequencies
    cosines = np.cos(2 * np.pi * np.outer(hz / rate_hz, range(3)))
    middle, near, far = np.linalg.lstsq(cosines * (weights / wanted)[:, None], weights, rcond=None)[0]
    taps = np.trim_zeros(np.array([far / 2, near / 2, middle, near / 2, far / 2]))
    sections = _sections(np.append(sampled_zeros, np.roots(taps)), sampled_poles)
    sections[0, :3] *= taps[0]
    return sections, math.ceil(SETTLING_FOLDS * rate_hz / float(-poles.real.max()))


def _roots(response: Response, corner: float, highest: float) -> tuple[Complexes, Complexes]:
    """Of the Wood-Anderson over the sensor, with the least high-pass that shuts out an offset. All in rad/s."""
    zeros, poles = complex_roots(response.poles), complex_roots(response.zeros)
    # Roots below the corner act as if at 0, and would only lengthen the filter's memory.
    at_origin = 1 + int((abs(zeros) < corner).sum()) - int((abs(poles) < corner).sum())
    zeros, poles = (each[(abs(each) >= corner) & (abs(each) < highest)] for each in (zeros, poles))
    poles = -np.maximum(abs(poles.real), corner / 2) + 1j * poles.imag  # stable, whatever the sensor's zeros
    order = max(0, 1 - at_origin)
    butterworth = corner * np.exp(1j * np.pi * (0.5 + (np.arange(order) + 0.5) / max(order, 1)))
    own = complex_roots(Response.geophone(PERIOD_S, DAMPING, 1.0).poles)
    return np.append(np.zeros(at_origin + order), zeros), np.concatenate((own, butterworth, poles))


def _gain(at: Complexes, zeros: Complexes, poles: Complexes) -> Floats:
    return np.asarray(np.abs(np.prod(at[:, None] - zeros, axis=1) / np.prod(at[:, None] - poles, axis=1)))


def _sections(zeros: Complexes, poles: Complexes) -> Floats:
    above, below = _quadratics(zeros), _quadratics(poles)
    sections = np.zeros((max(len(above), len(below)), 5))
    sections[:, 0] = 1
    sections[: len(above), 1:3], sections[: len(below), 3:] = above, below
    return sections


def _quadratics(roots: Complexes) -> list[tuple[float, float]]:
    """Conjugate pairs, and real roots two by two."""
    paired = abs(roots.imag) > 1e-12
    real = [*roots[~paired].real, 0.0]
    reals = [(-one - other, one * other) for one, other in zip(real[::2], real[1::2], strict=False)]
    return reals + [(-2 * root.real, abs(root) ** 2) for root in roots[paired] if root.imag > 0]
