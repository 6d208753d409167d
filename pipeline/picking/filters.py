"""Causal Butterworth filters. A zero-phase filter would move an onset early and could flip its sign."""

import numpy as np

from pipeline.compiled import borrowing, compiled
from pipeline.lanes import Lanes, any_lane, fused, load, spread, store, where
from pipeline.measuring.butterworth import run_section, section
from pipeline.picking.bands import Band
from pipeline.records import Floats

SKIRT_SHARE = 0.7
"""Of a band's lower edge: the corner of a second high-pass, which keeps loud low bands out of the high ones."""
STATES = 7
"""Two for each of a filter's three sections, and the offset that is taken off the samples: NaN in a gap."""
BAND_STATES = 11
"""Of a designed band on lanes: the ten of `_step`, and the energy of the cell that is under way. All start as NaN."""
THROUGH = (1.0, 0.0, 0.0, 1.0)
"""A section that changes nothing: its poles cancel its zeros."""
_State = tuple[Lanes, ...]


def design(bands: tuple[Band, ...], rate_hz: float, steep: bool) -> Floats:
    """Coefficients by band and section. A steep filter detects more, but delays the signal too much to time it."""
    taps = np.empty((len(bands), 3, 4))
    for own, band in zip(taps, bands, strict=True):
        own[0] = section(SKIRT_SHARE * band.low_hz if steep else bands[-1].low_hz / 2, rate_hz, high_pass=True)
        own[1] = section(band.low_hz, rate_hz, high_pass=True)
        own[2] = section(band.high_hz, rate_hz, high_pass=False)
    return taps


def filtered(trace: Floats, taps: Floats) -> Floats:
    """Through any three sections, from rest."""
    out = np.empty(len(trace))
    band_pass(np.ascontiguousarray(trace), taps, np.full(STATES, np.nan), out)
    return out


@compiled
def band_pass(samples: Floats, taps: Floats, state: Floats, out: Floats) -> None:
    """Run them on the next part of a trace. A NaN passes through, and resets."""
    a, b, c = _five(taps, 0), _five(taps, 1), _five(taps, 2)
    p, q, r, s, t, u, offset = state[0], state[1], state[2], state[3], state[4], state[5], state[6]
    for i in range(len(samples)):
        if np.isnan(samples[i] - offset):
            # The first sample after a gap becomes the offset, so that the filter does not see a step.
            offset, p, q, r, s, t, u = samples[i], 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
        value, p, q = run_section(a, samples[i] - offset, p, q)
        value, r, s = run_section(b, value, r, s)
        out[i], t, u = run_section(c, value, t, u)
    for place, kept in enumerate((p, q, r, s, t, u, offset)):
        state[place] = kept


@borrowing
def _five(taps: Floats, k: int) -> tuple[float, ...]:
    return taps[k, 0], taps[k, 1], taps[k, 0], taps[k, 2], taps[k, 3]


@compiled
def filter_window(window: Floats, taps: Floats) -> Floats:
    """Designed bands of a window's lanes, from rest: traces by band, sample and lane."""
    traces, gap = np.empty((len(taps), *window.shape)), spread(np.nan)
    for band in range(len(taps)):
        (poles, gain), state = _poles(taps[band]), (gap, gap, gap, gap, gap, gap, gap, gap, gap, gap)
        for i in range(len(window)):
            state = _step(load(window, i), poles, state)
            store(traces, (band, i), gain * state[8])
    return traces


@borrowing
def cell_energies(samples: Floats, taps: Floats, kept: Floats, size: int, left: int, out: Floats) -> int:
    """Of a designed band, in cells of a size. The first lacks `left` samples. Returns how many were completed."""
    (poles, gain), count = _poles(taps), 0
    state = _load_five(kept, 0) + _load_five(kept, 5)
    energy = load(kept, BAND_STATES - 1) if left < size else spread(0.0)
    for i in range(len(samples)):
        state = _step(load(samples, i), poles, state)
        energy, left = fused(state[8], state[8], energy), left - 1
        if left == 0:
            store(out, count, gain * gain * energy)
            energy, left, count = spread(0.0), size, count + 1
    for place, value in enumerate(state):
        store(kept, place, value)
    store(kept, BAND_STATES - 1, energy)
    return count


@borrowing
def _load_five(kept: Floats, k: int) -> _State:
    return load(kept, k), load(kept, k + 1), load(kept, k + 2), load(kept, k + 3), load(kept, k + 4)


@borrowing
def _poles(taps: Floats) -> tuple[tuple[float, ...], float]:
    """The feedback of the three sections, and their joint gain."""
    feedback = -taps[0, 2], -taps[0, 3], -taps[1, 2], -taps[1, 3], -taps[2, 2], -taps[2, 3]
    return feedback, taps[0, 0] * taps[1, 0] * taps[2, 0]


@borrowing
def _step(sample: Lanes, poles: tuple[float, ...], state: _State) -> _State:
    """One sample through two high-passes and a low-pass, in direct form I. Quicker than `run_section`, as their
    zeros are bare differences and sums. x, y, z and w are the input and each section's output, 1 and 2 samples ago."""
    x1, dx1, y1, y2, dy1, z1, z2, sz1, w1, w2 = state
    dx = sample - x1
    gap = dx != dx
    if any_lane(gap):  # the filter starts from rest after a gap, and sees no step
        dx, dx1, dy1, sz1 = where(gap, sample - sample, dx), where(gap, 0, dx1), where(gap, 0, dy1), where(gap, 0, sz1)
        y1, y2, z1 = where(gap, 0, y1), where(gap, 0, y2), where(gap, 0, z1)
        z2, w1, w2 = where(gap, 0, z2), where(gap, 0, w1), where(gap, 0, w2)
    y = fused(poles[0], y1, fused(poles[1], y2, dx - dx1))
    z = fused(poles[2], z1, fused(poles[3], z2, (y - y1) - dy1))
    w = fused(poles[4], w1, fused(poles[5], w2, (z + z1) + sz1))
    return sample, dx, y, y1, y - y1, z, z1, z + z1, w, w1
