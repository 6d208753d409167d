"""The compiled building blocks, against NumPy."""

import numpy as np
import pytest

from pipeline.logarithm import take_logs
from pipeline.measuring.spectra import (
    BINS_PER_OCTAVE,
    END_SHARE,
    LEAD_SHARE,
    STEPS_PER_OCTAVE,
    pack_spectra,
    windows,
)
from pipeline.picking.bands import choose_bands
from pipeline.picking.filters import design, filter_window, filtered
from pipeline.picking.settings import PickerSettings


def test_each_lane_is_filtered_as_a_lone_trace_whatever_the_others_gaps():
    window = np.random.default_rng(0).normal(1e5, 50, (500, 4))
    window[100:103, 0] = window[102:300, 1] = window[:, 3] = np.nan
    taps = design(choose_bands(PickerSettings(), 100.0), 100.0, steep=True)
    for own, traces in zip(taps, filter_window(window, taps), strict=True):
        for row, trace in zip(window.T, traces.T, strict=True):
            alone = filter_window(np.repeat(row[:, None], 4, axis=1), own[None])[0, :, 0]
            np.testing.assert_array_equal(trace, alone)
            np.testing.assert_allclose(trace, filtered(row, own), rtol=0, atol=1e-9)


def test_logarithms_are_numpys_wherever_a_value_stands():
    values = np.concatenate((np.geomspace(1e-300, 1e300, 5001), np.linspace(0.5, 2, 3001)))
    logs, alone = values.copy(), values.copy()
    take_logs(logs)
    np.testing.assert_allclose(logs, np.log(values), rtol=1e-15)
    for place in range(len(alone)):
        take_logs(alone[place : place + 1])
    assert alone.tolist() == logs.tolist()
    odd = np.array([0.0, -1.0, np.inf, np.nan])
    take_logs(odd)
    assert np.isnan(odd).all()


def binned_powers(samples, shares):
    length = len(samples)
    along = (np.arange(length) + 0.5) / length
    ramps = np.minimum(1, np.minimum(along / (0.75 * LEAD_SHARE), (1 - along) / END_SHARE))
    level = samples - np.polyval(np.polyfit(along, np.nan_to_num(samples), 1), along)
    powers = np.abs(np.fft.rfft(level * np.sin(np.pi / 2 * ramps) ** 2, 4 * length)) ** 2
    octaves = np.log2(np.maximum(np.fft.rfftfreq(4 * length), 1e-9) / shares[:, None])
    return [powers[abs(each) < 0.5 / BINS_PER_OCTAVE].mean() for each in octaves]


@pytest.mark.parametrize("rate_hz", [100.0, 200.0, 1000.0])
def test_spectra_are_those_of_numpys_transform(rate_hz):
    onset, samples = 2400, np.random.default_rng(1).normal(0, 9, (2, 4400)).cumsum(axis=1)
    samples[:, onset:] *= 1e4
    samples[1, onset - 100] = np.nan
    powers = [
        binned_powers(row[onset - each.lead - back * each.length :][: each.length], each.shares)
        for row in samples
        for back in (1, 0)
        for each in windows(rate_hz)
    ]
    steps = np.rint(STEPS_PER_OCTAVE / 2 * np.log2(np.concatenate(powers)))
    top, levels = pack_spectra(samples, onset, rate_hz)
    assert top == np.nanmax(steps)
    assert list(levels) == np.nan_to_num(1 + top - steps).tolist()
