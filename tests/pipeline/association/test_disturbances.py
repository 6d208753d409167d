import math
import re

import pytest

from tests.pipeline.association.scenes import (
    NETWORK,
    SOURCE,
    arrivals,
    assert_found,
    background,
    catalogue,
    ns,
    onset,
    travel_s,
)

STATIONS, QUIET = NETWORK.stations, background(0, 120)


def only_disturbance(onsets, kind):
    events, (found,) = catalogue(QUIET + onsets)
    assert (events, found.kind) == ([], kind)
    assert found.time_ns == min(each.time_ns for each in onsets)
    assert found.stations == tuple(sorted({f"XX.{each.channel.station}" for each in onsets}))
    return found.reason


@pytest.mark.parametrize("count", [2, 10])
def test_a_shared_spike_is_listed(count):
    assert f"{count} stations at once" in only_disturbance(
        [onset(each, 50, shape="spike") for each in STATIONS[:count]], "spike"
    )


def test_a_spike_that_looks_like_a_wave_is_known_by_its_lack_of_delay():
    assert "no delay" in only_disturbance([onset(each, 50) for each in STATIONS], "spike")


def test_weak_copies_of_a_spike_make_no_event():
    spikes = [onset(each, 50, shape="spike") for each in STATIONS[:3]]
    events, others = catalogue([*QUIET, *spikes, *(onset(each, 50.01, 6.0) for each in STATIONS[3:])])
    assert (events, [each.kind for each in others]) == ([], ["spike"])


@pytest.mark.parametrize("count", [1, 3, 10])
def test_a_calibration_pulse_is_listed_once(count):
    pulses = [onset(each, 50, 20.0, shape="step", frequency_hz=2.0) for each in STATIONS[:count]]
    assert "calibrated" in only_disturbance(pulses, "calibration")


def test_an_earthquake_that_begins_with_a_smooth_swing_is_no_calibration():
    events, others = catalogue(QUIET + arrivals(50, shape="step"))
    assert_found(events, [(50, SOURCE)])
    assert others == []


@pytest.mark.parametrize(
    ("from_deg", "slowness_s_km", "frequency_hz"), [(40, 0.06, 1.5), (200, 0.125, 2.5), (290, 0.125, 10.0)]
)
def test_a_plane_wave_is_listed_with_its_direction(from_deg, slowness_s_km, frequency_hz):
    east, north = math.sin(math.radians(from_deg)), math.cos(math.radians(from_deg))
    onsets = [
        onset(each, 50 - slowness_s_km * (each.x_km * east + each.y_km * north), frequency_hz=frequency_hz)
        for each in STATIONS
    ]
    direction, slowness = re.search(r"from (\d+)° at ([\d.]+) s/km", only_disturbance(onsets, "distant")).groups()
    assert float(direction) == pytest.approx(from_deg, abs=3)
    assert float(slowness) == pytest.approx(slowness_s_km, abs=0.005)


@pytest.mark.parametrize("source", [(100.0, 0.0, 10.0), (0.0, -150.0, 10.0), (40.0, 10.0, 8.0), (-60.0, 50.0, 10.0)])
def test_an_earthquake_far_outside_is_no_local_event(source):
    events, others = catalogue(QUIET + arrivals(50, source))
    assert events == []
    assert {each.kind for each in others} == {"distant"}


def test_a_source_far_below_crosses_with_no_delay_and_is_listed_as_such():
    events, others = catalogue(QUIET + arrivals(50, (1.0, 1.0, 60.0)))
    assert events == []
    assert others
    assert all("far below" in each.reason for each in others)


@pytest.mark.parametrize("shape", ["spike", "wave"])
@pytest.mark.parametrize("after_s", [-0.5, travel_s(STATIONS[0], SOURCE, "P"), 1.0, 1.7, 3.0])
def test_a_shared_spike_does_not_take_an_event_beside_it(after_s, shape):
    spikes = [onset(each, 50 + after_s, 25.0, shape=shape, frequency_hz=30.0) for each in STATIONS]
    events, others = catalogue([*QUIET, *arrivals(50), *spikes])
    assert_found(events, [(50, SOURCE)])
    listed = [(each.kind, each.time_ns) for each in others]
    in_coda = shape == "wave" and after_s > 1  # what lines up in a coda need not be listed
    assert listed == [("spike", pytest.approx(ns(50 + after_s), abs=5e7))] or (in_coda and not listed)
