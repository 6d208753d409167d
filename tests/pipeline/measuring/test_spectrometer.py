from functools import partial
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from pipeline.measuring.spectra import pack_spectra, unpack_spectra, windows
from pipeline.picking.conditioning import Block, Run, sample_index
from pipeline.picking.multiband import MultibandPicker
from pipeline.picking.sensor import Sensor
from pipeline.picking.settings import PickerSettings
from pipeline.records import END_OF_TIME_NS, Measurement
from tests.pipeline.picking.signals import CHANNELS, NOISE, START_NS, Z, index_of, noise, quake, time_ns

COUNT, P, S = 6000, 4000, 4200
QUAKE = np.rint(noise(COUNT) + quake(COUNT, P, S))


def measure(rows, cuts=()):
    """Fails if a measurement comes after the sensor said that its time was complete."""
    sensor, made = Sensor(partial(MultibandPicker, PickerSettings())), []
    run, edges = Run(START_NS, 100.0, sample_index(START_NS, 100.0)), sorted({0, *cuts, rows.shape[1]})
    for start, end in pairwise(edges):
        for channel, row in zip(CHANNELS, rows, strict=False):
            sensor.feed(Block(channel, run, run.first + start, row[start:end]))
        promised_ns = sensor.complete_ns
        sensor.advance(END_OF_TIME_NS if end == rows.shape[1] else time_ns(end))
        new = sensor.take_measurements()
        assert all(each.time_ns >= promised_ns for each in new)
        made += new
    return sorted(made, key=lambda each: each.time_ns)


def test_a_p_and_the_s_in_its_coda_are_measured_and_noise_is_not():
    assert [index_of(each) for each in measure(QUAKE)] == pytest.approx([P, S], abs=4)
    assert measure(noise(60_000)) == []


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, COUNT - 1), max_size=30))
def test_packets_leave_no_mark(cuts):
    assert measure(QUAKE, cuts) == measure(QUAKE)


def test_the_mark_waits_for_the_windows_with_small_packets():
    assert measure(QUAKE, range(P - 50, S + 700, 7)) == measure(QUAKE)


def test_a_gap_and_clipping_are_placed():
    holed = QUAKE.copy()
    holed[2, P + 100 : P + 120] = np.nan
    assert measure(holed)[0].unbroken == pytest.approx(100, abs=3)
    assert measure(np.clip(QUAKE, -1500, 1500))[0].unclipped == pytest.approx(S - P, abs=6)
    assert all(each.unclipped == each.unbroken == 448 for each in measure(QUAKE))


def test_a_vertical_alone_sends_a_third_of_the_bytes():
    alone, whole = measure(QUAKE[:1])[0], measure(QUAKE)[0]
    assert alone.components == ("HHZ", "", "")
    assert 3 * len(alone.levels) == len(whole.levels) < 450


@pytest.mark.parametrize(("rate_hz", "height"), [(100.0, 1e6), (50_000.0, 1e-9)])
def test_an_impulse_has_its_area_at_every_frequency(rate_hz, height):
    samples = np.zeros((1, 6000))
    samples[0, 3000] = height
    made = Measurement(Z, 0, rate_hz, ("HHZ", "", ""), 0, 0, *pack_spectra(samples + 7 * height, 3000, rate_hz))
    levels = unpack_spectra(made)[0]
    for window in windows(rate_hz):
        assert levels[1, window.bins][:-5] == pytest.approx(height / rate_hz, rel=0.1, abs=0)
    assert levels[0].max() < 1e-6 * height / rate_hz
    assert unpack_spectra(replace(made, levels=made.levels[1:])) is None


def test_white_noise_has_its_level():
    window = windows(100.0)[-1]
    made = Measurement(Z, 0, 100.0, ("Z", "N", "E"), 0, 0, *pack_spectra(noise(2000), 1000, 100.0))
    top_bins = unpack_spectra(made)[:, :, window.bins][..., :6]
    assert np.sqrt(np.mean(top_bins**2)) == pytest.approx(NOISE * np.sqrt(0.785 * window.length) / 100, rel=0.1)


@pytest.mark.parametrize(
    ("ties", "swing_at", "swing", "clipped"),
    [(2, 150, -2, False), (2, -400, 2, False), (2, 150, 0, True), (3, 150, -2, True)],
)
def test_one_pair_of_equal_peaks_is_clipping_only_at_the_extreme(ties, swing_at, swing, clipped):
    rows, peak = QUAKE.copy(), 2 * np.abs(QUAKE).max()
    rows[0, P + 100 : P + 100 + ties] = peak
    rows[0, P + swing_at] = swing * peak
    (made,) = (each for each in measure(rows) if abs(index_of(each) - P) < 10)
    assert made.unclipped == pytest.approx(100 if clipped else 448, abs=3)


@pytest.mark.parametrize("seed", range(4))
def test_a_dead_component_is_not_clipped(seed):
    rows = QUAKE.copy()
    rows[1] = np.random.default_rng(seed).integers(-8, 9, COUNT) - 54_000
    assert {each.unclipped for each in measure(rows)} == {448}
