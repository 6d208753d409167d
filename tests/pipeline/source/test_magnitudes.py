import math

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.earth.response import Calibration, Response
from pipeline.sizes import Estimate, Magnitude, Size, SourceFigures, Spectra, StationMagnitude
from pipeline.source.averaging import robust_magnitude
from pipeline.source.duration_magnitude import duration_magnitude, md_of
from pipeline.source.local_magnitude import local_magnitude, ml_of
from pipeline.source.magnitude_settings import DurationSettings, LocalSettings, MagnitudeSettings
from pipeline.source.sizing import GainCheck, size_event
from pipeline.source.spectrum_settings import SpectrumSettings
from tests.pipeline.source.levels import unpack_levels
from tests.pipeline.source.shaking import (
    ACCELEROMETER,
    BROADBAND,
    GEOPHONE,
    TIME_S,
    VP,
    VS,
    channel,
    noise,
    ns,
    observe,
    quake,
    record,
    summarise,
)

DEFAULT = MagnitudeSettings()
N, Z = channel("HHN"), channel("HHZ")
ALWAYS = [Calibration(0, 2**62, GEOPHONE)]
EVENT = quake(60, 10, 3e4) + noise(10)


def both(counts, **how):
    seen = observe({N: counts, Z: counts}, **how)
    return local_magnitude(seen, DEFAULT), duration_magnitude(seen, DEFAULT)


def levels(summaries, row="wood_anderson"):
    return np.array([level for each in summaries for level in unpack_levels(getattr(each, row))])


def test_the_published_check_numbers():
    assert ml_of(480.8, 100, LocalSettings()) == pytest.approx(3.0, abs=0.002)
    assert ml_of(1e6 / 2080, 100, LocalSettings(preset="eaton")) == pytest.approx(3.0, abs=1e-9)
    assert md_of(35, 10, DurationSettings()) == pytest.approx(2.253, abs=5e-4)
    assert ml_of(100, 10, LocalSettings(log_distance=2, per_km=0, constant=0)) == pytest.approx(4)


@pytest.mark.parametrize("response", [GEOPHONE, BROADBAND, ACCELEROMETER])
@pytest.mark.parametrize("hz", [1.5, 4.0])
def test_480_nm_at_100_km_is_ml_3(response, hz):
    lag_s = TIME_S - 60 - 100 / VS - 4
    counts = record(480.8 * np.exp(-((lag_s / 3) ** 2)) * np.cos(2 * np.pi * hz * lag_s), response)
    ml = local_magnitude(observe({N: counts + noise(1) + 50_000}, response, km=100), DEFAULT)
    assert ml.value == pytest.approx(3.0, abs=0.005)
    assert ml.stations[0].amplitude_nm == pytest.approx(480.8, rel=0.01)


@pytest.mark.parametrize("response", [GEOPHONE, ACCELEROMETER, Response.geophone(0.1, 1.3, 1e9)])
@pytest.mark.parametrize(("rate_hz", "hz"), [(100.0, 11.3), (100.0, 27.1), (40.0, 7.1), (1000.0, 4.1), (1000.0, 171)])
def test_the_trace_is_right_across_the_band(response, rate_hz, hz):
    lag_s = np.arange(int(30 * rate_hz)) / rate_hz - 20
    counts = record(100 * np.exp(-((lag_s / 2) ** 2)) * np.cos(2 * np.pi * hz * lag_s), response, rate_hz)
    summaries = summarise(N, counts, [Calibration(0, 2**62, response)], rate_hz=rate_hz)
    assert np.nanmax(levels(summaries)) == pytest.approx(100, rel=0.05)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(17, 3000), st.integers(1, 150))
def test_packets_leave_no_mark(size, gap_s):
    counts, gap = np.clip(EVENT, -2e4, 2e4), (gap_s, gap_s + 0.37)
    assert summarise(N, counts, ALWAYS, gap, size) == summarise(N, counts, ALWAYS, gap, 10**6)


def test_summaries_are_small():
    assert len(msgspec.msgpack.encode(summarise(N, EVENT, ALWAYS))) / TIME_S[-1] < 19


@pytest.mark.parametrize("response", [GEOPHONE, BROADBAND, ACCELEROMETER])
def test_a_filters_start_is_no_amplitude(response):
    calibrations, counts = [Calibration(0, 2**62, response)], noise(10) + 3e6 * (TIME_S > 50.5)
    counts[5100] += 100  # the first sample back is far from the mean
    broken, calm = summarise(N, counts, calibrations, (50, 51)), summarise(N, noise(10), calibrations)
    for row in ("wood_anderson", "envelope"):
        assert np.nanmax(levels(broken, row)) < 1.5 * np.nanmax(levels(calm, row))


def test_each_epoch_has_its_own_gain():
    louder = Response(GEOPHONE.poles, GEOPHONE.zeros, 10 * GEOPHONE.gain)
    epochs = [Calibration(0, ns(30), GEOPHONE), Calibration(ns(30), 2**62, louder)]
    peak, changed = (np.nanmax(levels(summarise(N, EVENT, each))) for each in (ALWAYS, epochs))
    assert changed == pytest.approx(peak / 10, rel=0.01)


def test_md_ends_where_the_coda_is_twice_the_noise():
    lapse_s = np.arange(4, 100, 0.01)
    envelope = 3e4 * np.exp(-(lapse_s - 10 / VS) / 10) * 10 / VS / lapse_s
    band_noise = 10 * math.sqrt((20 - 1.5) / 50)
    true_s = lapse_s[np.argmax(envelope < math.sqrt(3) * band_noise)] - 10 / VP
    (reading,) = both(EVENT)[1].stations
    assert (reading.duration_s, reading.fitted) == (pytest.approx(true_s, rel=0.1), False)


def test_without_a_response_md_and_counts_still_come():
    ml, md = both(EVENT, response=None)
    assert (ml.value, ml.reason) == (None, "no instrument response")
    assert ml.stations[0].amplitude_counts == pytest.approx(np.abs(EVENT).max(), rel=0.02)
    assert md.value == both(EVENT)[1].value


def test_metres_of_rock_get_a_reason():
    for magnitude in both(quake(60, 0.015, 3e4) + noise(10), km=0.015):
        assert magnitude.value is None
        assert "distances" in magnitude.reason


def test_noise_gets_no_magnitude():
    assert [(each.value, each.reason) for each in both(noise(10))] == [(None, "too near the noise")] * 2


def test_verticals_and_station_terms():
    lone = channel("HHZ", "B")
    seen, plain = observe({N: EVENT, Z: EVENT / 3, lone: EVENT / 2}), both(EVENT)[0].value
    assert (local_magnitude(seen, DEFAULT).value, local_magnitude(seen, DEFAULT).count) == (plain, 1)
    tuned = LocalSettings(vertical_term=0.401, station_terms={"XX.A": 0.1})
    ml = local_magnitude(seen, MagnitudeSettings(ml=tuned))
    assert (ml.value, ml.count) == (pytest.approx(plain + 0.1, abs=0.001), 2)
    assert local_magnitude(observe({lone: EVENT}), DEFAULT).value == plain


@pytest.mark.parametrize(("codes", "level", "steep"), [("Z23", "23", "Z"), ("123", "12", "3"), ("Z3", "3", "Z")])
def test_component_3_is_the_vertical_only_where_no_z_is(codes, level, steep):
    seen = observe({channel(f"HH{code}"): EVENT for code in codes})
    for method, expected in ((local_magnitude, level), (duration_magnitude, steep)):
        assert "".join(each.channel.channel[-1] for each in method(seen, DEFAULT).stations) == expected


def test_one_wild_station_hardly_moves_the_mean():
    values = (2.0, 2.1, 1.9, 2.05, 1.95, 5.0)
    readings = [StationMagnitude(channel=channel(station=str(i)), value=each) for i, each in enumerate(values)]
    mean = robust_magnitude("ML", readings, "")
    assert (mean.value, mean.count) == (pytest.approx(2.0, abs=0.05), 6)


def assert_right_or_none(found, clean, within=(0.1, 0.25)):
    for magnitude, truth, limit in zip(found, clean, within, strict=True):
        assert magnitude.reason if magnitude.value is None else abs(magnitude.value - truth.value) < limit


@pytest.mark.parametrize("gap_s", [(50, 59), (50, 61), (30, 54), (62.5, 63), (63.3, 66), (66, 150), (75, 76), (95, 99)])
def test_a_gap_gives_a_right_magnitude_or_none(gap_s):
    assert_right_or_none(both(EVENT + 1e6 * (gap_s[0] < TIME_S), gap_s=gap_s), both(EVENT))


def test_a_coda_that_is_cut_short_is_fitted():
    truth = both(EVENT)[1].value
    following = both(EVENT + quake(95, 10, 1e5, seed=5), others_s=[95])
    unknown = both(EVENT + quake(95, 10, 1e5, seed=5))
    for _, md in (both(EVENT, gap_s=(97, 150)), both(EVENT[:9700]), following, unknown):
        assert (md.value, md.stations[0].fitted) == (pytest.approx(truth, abs=0.25), True)


@pytest.mark.parametrize("share", [0.7, 0.3, 0.05, 0.005])
def test_a_clipped_station_is_left_out_of_ml(share):
    rail = round(share * np.abs(EVENT).max())
    clipped = np.clip(np.round(EVENT), -rail, rail)
    ml = local_magnitude(observe({N: clipped, channel("HHN", "B"): EVENT}), DEFAULT)
    assert (ml.value, ml.count, ml.stations[0].reason) == (both(EVENT)[0].value, 1, "clipped")
    assert both(clipped)[1].value == pytest.approx(both(EVENT)[1].value, abs=0.1)


@pytest.mark.parametrize("lag_s", [-40, -20, -8, -3, -1, -0.1, 0.5, 1.5, 3, 8])
@pytest.mark.parametrize("ratio", [0.05, 1, 20])
def test_another_event_gives_a_right_magnitude_or_none(lag_s, ratio):
    mixed = EVENT + quake(60 + lag_s, 10, 3e4 * ratio, seed=7)
    assert_right_or_none(both(mixed, others_s=[60 + lag_s]), both(EVENT))


def test_a_large_event_in_a_small_ones_coda_keeps_its_size():
    ml, md = both(EVENT + quake(45, 10, 500, seed=7), others_s=[45])
    assert (ml.value, md.value) == pytest.approx([each.value for each in both(EVENT)], abs=0.2)


def swell(at_s, counts):
    return counts * np.exp(-(((TIME_S - at_s) / 1.5) ** 2)) * np.sin(2 * np.pi * TIME_S)


def test_a_swell_of_the_noise_is_no_amplitude():
    assert both(noise(10) + swell(52, 500) + swell(64, 700))[0].reason == "too near the noise"


@pytest.mark.parametrize(("loud", "noisy", "level", "given"), [(1, 4, 1e5, 0), (3, 4, 10, 0), (3, 4, 1e5, 3)])
def test_noisy_stations_must_bear_an_ml_out(loud, noisy, level, given):
    traces = [EVENT] * loud + [noise(level, seed) for seed in range(noisy)]
    ml = local_magnitude(observe({channel("HHN", f"S{i}"): each for i, each in enumerate(traces)}), DEFAULT)
    assert (ml.count, "not borne out" in ml.reason) == (given, not given)


def test_a_coda_between_two_events_gives_no_md():
    mixed = EVENT + quake(45, 10, 2000, seed=7) + quake(95, 10, 1e5, seed=5)
    assert both(mixed, others_s=[45, 95])[1].reason == "mixed with another event"


def test_a_tensor_without_a_response_says_so():
    size = size_event(observe({Z: EVENT}, response=None), DEFAULT, SpectrumSettings())
    assert size.tensor_reason == "no instrument response"


@pytest.mark.parametrize(("mw", "drop_pa", "warnings"), [(2, 1e8, 0), (2, 3e13, 1), (7, 1e6, 1), (-2, 1e3, 1)])
def test_an_absurd_size_is_named_once(mw, drop_pa, warnings, caplog):
    spectra = Spectra(mw=Magnitude(kind="Mw", value=mw, count=5), s=SourceFigures(stress_drop_pa=Estimate(drop_pa)))
    size, check = Size(ml=Magnitude(kind="ML"), md=Magnitude(kind="Md", value=1, count=5), spectra=spectra), GainCheck()
    assert check(check(size)) == size
    assert caplog.text.count("counts per m/s") == warnings
