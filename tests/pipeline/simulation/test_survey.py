import tracemalloc
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.earth.model import VelocityModel
from pipeline.errors import InputError
from pipeline.simulation.layout import layout
from pipeline.simulation.settings import FaultSettings, SimulatorSettings
from pipeline.simulation.survey import Survey

EVERY_FAULT = FaultSettings(
    spikes_per_hour=100,
    telemetry_per_hour=100,
    bursts_per_hour=100,
    calibrations_per_hour=60,
    distant_per_hour=60,
    gaps_per_hour=100,
    dead_channels=1,
    reversed_stations=1,
    delay_s=0.5,
    clip_counts=50_000,
)


def simulate(**keys):
    chosen = SimulatorSettings(**keys)
    return Survey(chosen, layout(chosen), VelocityModel())


def record(survey, channel, cuts_ns=None):
    """Every sample in its place, with NaN in the gaps."""
    counts = np.full(survey.scales.samples, np.nan)
    for start_ns, end_ns in pairwise(cuts_ns or survey.span_ns):
        for packet in survey.packets(channel, start_ns, end_ns):
            assert packet.samples.dtype == np.int32
            assert start_ns <= packet.start_ns < end_ns
            at = round((packet.start_ns - survey.span_ns[0]) * packet.rate_hz / 1e9)
            assert np.isnan(counts[at : at + len(packet.samples)]).all()
            counts[at : at + len(packet.samples)] = packet.samples
    return counts


def fault(**keys):
    """The counts with some faults, and without."""
    surveys = [
        simulate(stations=10, vertical_only=10, faults=each) for each in (FaultSettings(**keys), FaultSettings())
    ]
    return surveys[0], *(np.array([record(survey, channel) for channel in survey.channels]) for survey in surveys)


@settings(max_examples=12)
@given(
    seed=st.integers(0, 2**40),
    rate_hz=st.sampled_from([100.0, 360.0, 62.5]),
    shares=st.lists(st.floats(0, 1), min_size=2, max_size=12),
    component=st.integers(0, 8),
)
def test_samples_do_not_depend_on_how_they_are_asked_for(seed, rate_hz, shares, component):
    keys = {"seed": seed, "rate_hz": rate_hz, "duration_s": 30_000 / rate_hz, "stations": 3, "mw_min": 1}
    whole, pieces = simulate(**keys, faults=EVERY_FAULT), simulate(**keys, faults=EVERY_FAULT)
    channel, (first_ns, last_ns) = list(whole.channels)[component], whole.span_ns
    cuts_ns = sorted(first_ns + round(share * (last_ns - first_ns)) for share in shares)
    for other in list(pieces.channels)[::4]:
        pieces.packets(other, cuts_ns[-1] - 10**9, cuts_ns[-1])
    expected, part = record(whole, channel), record(pieces, channel, cuts_ns)
    inside = slice(whole.scales.index(cuts_ns[0]), whole.scales.index(cuts_ns[-1]))
    np.testing.assert_array_equal(part[inside], expected[inside])


def test_the_seed_matters():
    one, other = simulate(seed=1, duration_s=60), simulate(seed=2, duration_s=60)
    channel = next(iter(one.channels))
    assert abs(np.corrcoef(record(one, channel), record(other, channel))[0, 1]) < 0.1


def test_a_year_is_entered_anywhere_and_streamed_in_bounded_memory():
    survey = simulate(stations=1, duration_s=3.2e7, events_per_hour=0, faults=FaultSettings(spikes_per_hour=100))
    channel, start_ns, held = next(iter(survey.channels)), survey.span_ns[1] - 10**13, []
    tracemalloc.start()
    for step in range(100):
        (packet,) = survey.packets(channel, start_ns + step * 10**11, start_ns + (step + 1) * 10**11)
        assert len(packet.samples) == 10_000
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert max(held[50:]) < 1.2 * max(held[:50])


@pytest.mark.parametrize(
    ("keys", "rate_hz"),
    [
        ({"layout": "volume", "aperture_km": 0.015, "duration_s": 4}, 50_000),
        ({"aperture_km": 100, "duration_s": 25_000}, 100),
        ({"stations": 5, "vertical_only": 5, "duration_s": 2500}, 100),
        ({"events_per_hour": 1800, "timing": "regular", "duration_s": 200}, 100),
    ],
)
def test_defaults_put_events_on_both_sides_of_the_visibility_limit(keys, rate_hz):
    survey = simulate(**keys)
    assert set(survey.channels.values()) == {rate_hz}
    assert survey.scales.aperture_km == pytest.approx(keys.get("aperture_km", 10), rel=0.02)
    assert 0.25 < np.mean([event.visible for event in survey.true_events()]) < 0.8


def test_stated_peaks_are_those_of_the_samples():
    survey = simulate(timing="regular", events_per_hour=30, mw_min=2, mw_max=2, noise_m_s=1e-8, duration_s=120)
    (event,) = survey.true_events()
    for site, at in zip(survey.sites, event.arrivals, strict=True):
        offsets = [survey.packets(channel, 0, event.time_ns)[0].samples.mean() for channel in site.channels]
        counts = np.array([survey.packets(channel, at.p_ns, at.s_ns)[0].samples for channel in site.channels])
        assert abs(counts.T - offsets).max() / site.noise_counts == pytest.approx(at.p_snr, rel=0.01)


def test_dead_stations_and_gaps_see_nothing():
    keys = {"stations": 7, "vertical_only": 7, "mw_min": 2.5}
    assert all(event.visible for event in simulate(**keys).true_events())
    assert not any(event.visible for event in simulate(**keys, faults=FaultSettings(dead_channels=4)).true_events())
    survey = simulate(**keys, faults=FaultSettings(gaps_per_hour=200))
    unseen = [
        at.p_snr
        for event in survey.true_events()
        for at in event.arrivals
        if not survey.packets(at.channel, at.p_ns, at.p_ns + 10**7)
    ]
    assert len(unseen) > 5
    assert not any(unseen)


def test_gaps_and_clipping_leave_the_rest_alone():
    _, counts, clean = fault(gaps_per_hour=30, clip_counts=1000)
    kept = ~np.isnan(counts)
    assert (np.diff(kept.astype(int)) < 0).sum() == pytest.approx(50, rel=0.4)
    assert abs(clean).max() > 1000
    np.testing.assert_array_equal(counts[kept], np.clip(clean, -1000, 1000)[kept])


def test_dead_and_reversed_stations():
    survey, counts, clean = fault(dead_channels=2)
    assert [np.ptp(row) == 0 for row in counts] == [site.dead[0] for site in survey.sites]
    assert sum(site.dead[0] for site in survey.sites) == 2
    survey, counts, clean = fault(reversed_stations=1)
    assert [np.ptp(row) <= 2 for row in counts + clean] == [site.miswired for site in survey.sites]


@pytest.mark.parametrize(("key", "together"), [("spikes_per_hour", 1), ("telemetry_per_hour", 7)])
def test_spikes_hit_one_station_or_most(key, together):
    _, counts, clean = fault(**{key: 120})
    starts = (np.diff((counts != clean).astype(int)) > 0).sum(axis=0)
    assert np.median(starts[starts > 0]) == pytest.approx(together, rel=0.2)
    assert (counts != clean).mean() < 0.001


def test_distant_waves_cross_at_their_slowness():
    survey, counts, clean = fault(distant_per_hour=12)
    wave = survey.plane_waves()[0]
    at = survey.scales.index(wave.time_ns)
    waves = (counts - clean)[:, max(at - 100, 0) : at + 600]
    lags_s = [(np.argmax(np.correlate(row, waves[0], "full")) - len(row) + 1) / 100 for row in waves]
    places_km = layout(SimulatorSettings(stations=10)).positions_km[:, :2]
    east, north = -np.linalg.lstsq(places_km - places_km[0], lags_s)[0]
    assert np.hypot(east, north) == pytest.approx(wave.slowness_s_km, abs=0.003)
    assert np.degrees(np.arctan2(east, north)) % 360 == pytest.approx(wave.back_azimuth_deg, abs=2)


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"vertical_only": 13}, "vertical_only"),
        ({"boreholes": 13}, "boreholes"),
        ({"mw_min": 2, "mw_max": 1}, "mw_max"),
        ({"centre_km": (0, 0, -3)}, "centre_km"),
        ({"duration_s": 1e12}, "duration_s"),
        ({"faults": FaultSettings(dead_channels=37)}, "dead_channels"),
    ],
)
def test_impossible_settings_are_named(keys, named):
    with pytest.raises(InputError, match=named):
        simulate(**keys)
