"""The neural picker's windows, with a stand-in for the model."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipeline.errors import InputError
from pipeline.picking.bands import describe_picker
from pipeline.picking.neural import NeuralPicker
from pipeline.picking.settings import PickerSettings

START = 170_000_000_777


def stand_in(window):
    """A P where the vertical peaks at over five standard deviations, and an S where the east alone does."""
    assert window.shape == (3, 3000)
    assert window.dtype == np.float32
    assert np.allclose(window.mean(axis=1), 0, atol=1e-4)
    assert np.allclose(window.std(axis=1), 1, atol=1e-4)
    answer = np.zeros_like(window)
    for phase, row, height in ((1, 2, 0.9), (2, 0, 0.6)):
        for place in np.flatnonzero(abs(window[row]) > 5):
            if place == abs(window[row, : place + 60])[max(place - 60, 0) :].argmax() + max(place - 60, 0):
                answer[phase] += height * np.exp(-0.5 * ((np.arange(3000) - place) / 10) ** 2)
    answer[0] = 1 - answer.sum(axis=0)
    return answer


def record(length, p=(), s=(), period=8):
    samples = 5000 + np.random.default_rng(1).standard_normal((3, length))
    cycles = np.arange(10 * period) / period
    for rows, places in (([0], p), ([1, 2], s)):
        for place in places:
            samples[rows, place : place + len(cycles)] += 200 * np.sin(2 * np.pi * cycles) * np.exp(-cycles)
    return samples


def pick(samples, cuts=(), model=stand_in, rate_hz=100.0, start=START, **limits):
    picker = NeuralPicker(model, PickerSettings(kind="phasenet", **limits), rate_hz, start)
    found, index = [], start
    for part in np.split(np.pad(samples, ((0, 0), (0, picker.lag)), constant_values=np.nan), sorted(cuts), axis=1):
        news = picker.feed(part)
        assert all(each.index >= index - picker.lag for each in news)
        found, index = found + news, index + part.shape[1]
    return found


def places(found):
    return [each.index - START for each in found]


@pytest.mark.parametrize("rate_hz", [100.0, 50_000.0])
def test_a_short_record_gives_its_phases_and_their_character(rate_hz):
    p, s = pick(record(1000, [400], [600]), rate_hz=rate_hz)
    assert places([p, s]) == pytest.approx([402, 602], abs=1)
    assert (p.strength, s.strength) == pytest.approx((0.9, 0.6), abs=0.01)
    assert p.s_lean < -3 < 3 < s.s_lean
    assert p.row == 0 < s.row
    assert p.first_motion > 0.9
    assert pick(-record(1000, [400]), rate_hz=rate_hz)[0].first_motion < -0.9
    assert p.frequency_hz == pytest.approx(rate_hz / 8, rel=0.4)
    assert 20 < p.amplitude < 200
    assert 2 < p.sigma_samples < s.sigma_samples < 6


@given(st.lists(st.integers(0, 10_000), max_size=30))
def test_packets_change_nothing(cuts):
    samples = record(7000, [700, 2222, 5000], [1000, 5400])
    samples[:, 3000:3300] = np.nan
    assert len(whole := pick(samples)) == 5
    assert pick(samples, cuts) == whole


@given(st.integers(-70, 70))
def test_an_onset_where_windows_meet_is_found_once_and_in_time(shift):
    place = 3000 - START % 1500 + shift
    assert places(pick(record(5000, [place]), range(0, 8000, 7))) == pytest.approx([place + 2], abs=1)


def test_a_later_start_finds_the_same():
    samples = record(9000, [7000])
    assert pick(samples[:, 1234:], start=START + 1234) == pick(samples) != []


@pytest.mark.parametrize("rows", [[0], [1], [0, 1, 2]])
def test_nothing_is_picked_in_a_gap_or_at_its_edges(rows):
    def eager(window):
        assert np.isfinite(window).all()
        p = 0.4 + 0.4 * np.cos(2 * np.pi * np.arange(3000) / 60)
        return np.array([1 - p, p, 0 * p], np.float32)

    samples = record(4000)
    samples[rows, 2000:2500] = np.nan
    found = np.array(places(pick(samples, model=eager)))
    assert len(found) > 45
    assert abs(found[:, None] - [0, 2000, 2500, 4000]).min() >= 50
    assert ((found > 2000) & (found < 2500)).any() == (len(rows) < 3)
    assert 0 < found.min() < found.max() < 4000


@pytest.mark.parametrize("row", range(3))
def test_a_lone_component_fills_every_row_and_is_the_one_named(row):
    samples = np.full((3, 2000), np.nan)
    samples[row] = record(2000, [900])[0]
    (found,) = pick(samples)
    assert found.row == row
    assert found.amplitude > 20
    assert (found.first_motion > 0.9) if row == 0 else (found.first_motion == 0)


def test_limits_filter_and_decimate():
    samples = record(20_000, [9000], period=80)
    samples += 3000 * np.sin(np.arange(20_000) * 2.0) * np.hanning(20_000)
    assert pick(samples, rate_hz=1000.0) == []
    assert places(pick(samples, rate_hz=1000.0, highest_hz=45)) == pytest.approx([9015], abs=12)
    samples = record(4000, [2000]) + 3000 * np.sin(np.arange(4000) * 0.06) * np.hanning(4000)
    assert pick(samples) == []
    assert places(pick(samples, lowest_hz=10)) == pytest.approx([2003], abs=3)


def test_memory_does_not_grow_and_silence_runs_no_model():
    picker = NeuralPicker(stand_in, PickerSettings(), 100.0, START)
    size = len(pickle.dumps(picker))
    picker.feed(record(100_000))
    assert len(pickle.dumps(picker)) < size + 100
    assert pick(np.full((3, 9000), np.nan), model=None) == []


def test_the_description_follows_the_limits():
    told = describe_picker(PickerSettings(kind="phasenet", highest_hz=45), 1000)
    assert (told["band"], told["window"]) == ("1-45 Hz", "30 s at 100 samples a second")
    with pytest.raises(InputError, match="lowest_hz"):
        describe_picker(PickerSettings(kind="phasenet", lowest_hz=60), 100)
