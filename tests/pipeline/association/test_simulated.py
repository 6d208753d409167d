"""From simulated waveforms to a catalogue, with no setting. benchmarks/simulated.py does the same at length."""

import pytest

from benchmarks.simulated import run

SEED = 21


@pytest.mark.parametrize(
    ("keys", "error_km"),
    [
        ("layout: volume, aperture_km: 0.015, duration_s: 2", 0.0003),
        ("aperture_km: 100, stations: 12, duration_s: 2400, events_per_hour: 45", 2.0),
        ("events_per_hour: 1800, timing: regular, mw_min: 0.6, mw_max: 1.4, duration_s: 120", 0.3),
    ],
    ids=["acoustic", "regional", "swarm"],
)
def test_nine_in_ten_visible_events_are_found_and_none_invented(keys, error_km):
    score, _, _ = run(keys, SEED)
    assert score.visible >= 10
    assert score.found_share >= 0.9
    assert score.false_share <= 0.01
    assert score.median_error_km < error_km


def test_five_verticals_find_nine_in_ten_visible_events():
    score, _, _ = run("stations: 5, vertical_only: 5, duration_s: 1800", SEED)
    assert score.visible >= 10
    assert score.found_share >= 0.9
    assert score.median_error_km < 0.3


def test_an_hour_of_noise_and_faults_gives_no_event_and_true_rates():
    faults = "spikes_per_hour: 10, telemetry_per_hour: 4, bursts_per_hour: 10, gaps_per_hour: 2"
    keys = f"events_per_hour: 0, stations: 10, duration_s: 3600, faults: {{{faults}}}"
    _, events, findings = run(keys, SEED, "associator.false_per_day=360")
    assert min(each.false_per_day for each in events) > 0.5
    assert 15 / 3 <= len(events) <= 15 * 3
    assert "spike" in {other.kind for each in findings for other in each.disturbances}


@pytest.mark.parametrize("mw", [1, 2, 3])
def test_a_large_events_coda_is_never_split_into_more_events(mw):
    score, _, findings = run(f"events_per_hour: 40, timing: regular, mw_min: {mw}, mw_max: {mw}, clusters: 0", SEED)
    assert len(score.matches) >= 6
    assert (score.missed, score.false) == ((), ())
    assert [other for each in findings for other in each.disturbances] == []
