import numpy as np
import pytest
from scipy import signal

from pipeline.errors import InputError
from pipeline.picking.bands import choose_bands
from pipeline.picking.filters import SKIRT_SHARE, STATES, band_pass, design
from pipeline.picking.settings import PickerSettings
from tests.pipeline.picking.signals import noise


def filtered(parts, taps):
    state, outs = np.full(STATES, np.nan), [np.empty(len(part)) for part in parts]
    for part, out in zip(parts, outs, strict=True):
        band_pass(part, taps, state, out)
    return np.concatenate(outs)


@pytest.mark.parametrize("steep", [True, False])
@pytest.mark.parametrize("rate_hz", [20.0, 100.0, 50_000.0])
def test_the_filters_are_scipys_butterworths(rate_hz, steep):
    bands, row = choose_bands(PickerSettings(), rate_hz), noise(3000, offset=1e6)[0]
    for band, taps in zip(bands, design(bands, rate_hz, steep), strict=True):
        skirt_hz = SKIRT_SHARE * band.low_hz if steep else bands[-1].low_hz / 2
        corners = [(skirt_hz, "highpass"), (band.low_hz, "highpass"), (band.high_hz, "lowpass")]
        sos = np.vstack([signal.butter(2, hz, kind, fs=rate_hz, output="sos") for hz, kind in corners])
        expected = signal.sosfilt(sos, row - row[0])
        np.testing.assert_allclose(filtered(np.split(row, [1, 8, 8, 1000]), taps), expected, atol=1e-7)


def test_a_filter_starts_afresh_after_a_gap():
    taps, row = design(choose_bands(PickerSettings(), 100.0), 100.0, steep=True)[1], noise(400, offset=1e6)[0]
    row[200:203] = np.nan
    out = filtered([row], taps)
    assert np.flatnonzero(np.isnan(out)).tolist() == [200, 201, 202]
    assert out[203:].tolist() == filtered([row[203:]], taps).tolist()


@pytest.mark.parametrize("rate_hz", [1.0, 20.0, 100.0, 500.0, 50_000.0, 1e7])
def test_bands_overlap_below_nyquist(rate_hz):
    bands = choose_bands(PickerSettings(), rate_hz)
    assert 3 <= len(bands) <= 6
    assert bands[0].high_hz == pytest.approx(0.45 * rate_hz)
    assert all(bands[i].low_hz < bands[i + 1].high_hz < bands[i].high_hz for i in range(len(bands) - 1))


def test_the_users_limits_bound_the_bands():
    bands = choose_bands(PickerSettings(lowest_hz=4, highest_hz=60), 1000.0)
    assert bands[0].high_hz == 60
    assert 4 <= bands[-1].low_hz < 8
    with pytest.raises(InputError, match="lowest_hz: 50 Hz"):
        choose_bands(PickerSettings(lowest_hz=50), 100.0)
