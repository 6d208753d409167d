import math
from collections import Counter

import numpy as np
import pytest
from msgspec.structs import replace
from pyproj import Geod

from pipeline.association.hypotheses import JURY
from pipeline.association.loose import as_reports
from pipeline.earth.frame import Frame
from pipeline.earth.stations import Component, Network
from pipeline.errors import InputError
from pipeline.records import ChannelId, Pick, Summary
from tests.pipeline.association.scenes import (
    NETWORK,
    PLACES_KM,
    SOURCE,
    arrivals,
    assert_found,
    background,
    catalogue,
    cataloguer,
    channel,
    network_at,
    ns,
    onset,
    travel_s,
)

STATIONS = NETWORK.stations


def picks_of(time_s, source=SOURCE, stations=STATIONS, phases="PS", **fields):
    return [
        Pick(channel(station), phase, ns(time_s + travel_s(station, source, phase)), **fields)
        for station in stations
        for phase in phases
    ]


def associate(picks, network=NETWORK):
    return catalogue(as_reports(picks, network, cataloguer(network).window_ns), network)


def test_an_event_in_noise_is_found_with_its_own_onsets():
    true = arrivals(50)
    events, others = catalogue([*background(0, 120), *true])
    assert_found(events, [(50, SOURCE)], 0.1)
    picks = {(each.pick.time_ns, each.pick.phase) for each in events[0].origin.arrivals}
    assert picks == {(each.time_ns, "S" if each.s_lean > 0 else "P") for each in true}
    assert (events[0].false_per_day < 0.01, events[0].probability > 0.99, others) == (True, True, [])


@pytest.mark.parametrize(
    "reports",
    [
        [],
        background(0, 100, per_s=0),
        background(0, 600),
        [onset(STATIONS[0], 5)],
        [onset(STATIONS[0], 5, shape="spike")],
        [Summary(channel(STATIONS[0]), ns(0), ns(10), 100.0, "flat", 0.0, 0.0)],
        [replace(each, channel=ChannelId("XX", "UNKNOWN")) for each in arrivals(5)],
        [*background(0, 100, per_s=0), *arrivals(50, stations=STATIONS[:2])],
    ],
    ids=["nothing", "silence", "noise", "one onset", "one spike", "flat", "strangers", "two stations"],
)
def test_nothing_is_made_of_too_little(reports):
    assert catalogue(reports) == ([], [])


def test_a_second_sensor_at_a_site_has_no_vote_of_its_own():
    first = [*background(0, 120), *arrivals(50)]
    second = [replace(each, time_ns=each.time_ns + 4_000_000) for each in arrivals(50, code="HNZ")]
    (alone,), (both,) = catalogue(first)[0], catalogue(first + second)[0]
    votes = Counter((each.pick.channel.station, each.pick.phase) for each in both.origin.arrivals)
    assert (len(votes), max(votes.values())) == (20, 1)
    assert both.evidence < alone.evidence + 3


@pytest.mark.parametrize("apart_s", [0.004, 0.03, 0.06])
def test_a_second_sensor_at_each_site_makes_no_second_event(apart_s):
    rng = np.random.default_rng(1)
    second = [replace(o, time_ns=o.time_ns + round(rng.normal(0, apart_s) * 1e9)) for o in arrivals(50, code="HNZ")]
    assert_found(catalogue([*background(0, 120), *arrivals(50), *second])[0], [(50, SOURCE)])


def test_silent_near_stations_count_against_an_event_and_those_without_data_do_not():
    ranked = sorted(STATIONS, key=lambda each: travel_s(each, SOURCE, "P"))
    near, far = ranked[:4], ranked[4:]
    seen = [*background(0, 120, far), *arrivals(50, stations=far)]
    listening = background(0, 120, near, per_s=0)
    flat = [replace(each, state="flat") for each in listening]
    down = [each for each in listening if not ns(35) < each.start_ns < ns(60)]
    absent, stuck, away, silent = (catalogue(seen + more)[0][0].evidence for more in ([], flat, down, listening))
    assert stuck == absent
    assert away == pytest.approx(absent, abs=0.5)
    assert silent < absent - 6


@pytest.mark.parametrize("other", [SOURCE, (0.9, -0.2, 3.2), (-3.0, 2.0, 5.0)])
@pytest.mark.parametrize("strength", [6.0, 12.0, 20.0])
def test_two_events_a_second_apart_stay_apart(other, strength):
    events, _ = catalogue([*background(0, 120), *arrivals(50), *arrivals(51, other, strength=strength)])
    assert_found(events, [(50, SOURCE), (51, other)])
    picks = [each.pick for event in events for each in event.origin.arrivals]
    assert len({(each.channel, each.time_ns) for each in picks}) == len(picks)


@pytest.mark.parametrize("count", [4, 6, 10])
def test_a_clean_ten_second_record_is_accepted_from_a_cold_start(count):
    network = network_at(PLACES_KM[:count])
    reports = [*background(0, 10, network.stations), *arrivals(3, stations=network.stations)]
    assert_found(catalogue(reports, network)[0], [(3, SOURCE)])


@pytest.mark.parametrize(("count", "phases"), [(4, "PS"), (5, "PS"), (10, "PS"), (8, "P"), (10, "P")])
@pytest.mark.parametrize("times_s", [[7], [7, 7200, 30_000]])
def test_a_tiny_clean_pick_list_is_accepted(times_s, count, phases):
    network = network_at(PLACES_KM[:count])
    picks = [pick for time_s in times_s for pick in picks_of(time_s, SOURCE, network.stations, phases)]
    events, others = associate(picks, network)
    assert_found(events, [(time_s, SOURCE) for time_s in times_s], 0.05)
    assert ([len(each.origin.arrivals) for each in events], others) == ([count * len(phases)] * len(times_s), [])


def test_repeated_picks_count_once_and_those_of_no_weight_not_at_all():
    assert associate([*picks_of(7), *picks_of(7), *picks_of(30, weight=0.0)]) == associate(picks_of(7))


def test_a_network_across_longitude_180():
    geod, true = Geod(ellps="WGS84"), (-179.99, -17.0)
    sites = [geod.fwd(180, -17, math.degrees(math.atan2(x, y)), 1e3 * math.hypot(x, y))[:2] for x, y in PLACES_KM]
    frame = Frame.around([north for _, north in sites], [east for east, _ in sites])
    network = network_at([frame.to_km(north, east) for east, north in sites], frame)
    picks = [
        Pick(channel(station), phase, ns(7 + math.hypot(geod.inv(*true, *site)[2] / 1e3, 3) / speed))
        for station, site in zip(network.stations, sites, strict=True)
        for phase, speed in (("P", 5), ("S", 5 / 1.7))
    ]
    (event,), _ = associate(picks, network)
    assert (event.origin.longitude, event.origin.latitude) == pytest.approx(true, abs=1e-3)


@pytest.mark.parametrize("source", [(0.7, -0.4, 0.6), (0.7, -0.4, 4.0)])
def test_sources_above_and_below_borehole_sensors(source):
    buried = [replace(each, depth_km=1.0 + i % 3 * 0.7, burial_km=1.0 + i % 3 * 0.7) for i, each in enumerate(STATIONS)]
    network = Network(NETWORK.frame, tuple(buried))
    assert_found(catalogue([*background(0, 120), *arrivals(50, source, buried)], network)[0], [(50, source)])


def test_ten_metres_of_rock_in_a_local_frame():
    network = network_at(np.random.default_rng(0).uniform(-0.005, 0.005, (10, 3)), Frame(local=True))
    source = (0.001, -0.002, -0.001)
    reports = background(0, 0.1, per_s=0) + arrivals(
        0.05, source, network.stations, error_s=5e-6, sigma_s=2e-5, frequency_hz=8000.0
    )
    assert_found(catalogue(reports, network)[0], [(0.05, source)], 1e-4)


def test_station_corrections_are_taken_off():
    delays_s = np.random.default_rng(0).uniform(-0.3, 0.3, len(STATIONS)).tolist()
    stations = [replace(s, p_correction_s=d, s_correction_s=1.7 * d) for s, d in zip(STATIONS, delays_s, strict=True)]
    late = [
        each
        for station in stations
        for phase, delay_s in (("P", station.p_correction_s), ("S", station.s_correction_s))
        for each in arrivals(50 + delay_s, stations=[station], phases=phase, error_s=0)
    ]
    (event,), _ = catalogue([*background(0, 120), *late], Network(NETWORK.frame, tuple(stations)))
    (plain,), _ = catalogue([*background(0, 120), *arrivals(50, error_s=0)])
    assert_found([event], [(50, SOURCE)], 0.02)
    assert event.evidence == pytest.approx(plain.evidence, abs=2)


def test_a_reversal_is_undone_for_onsets_and_not_again_for_picks():
    down = (Component("", "HHZ", dip_deg=90),)
    wired = [
        replace(STATIONS[0], reversed=True),
        replace(STATIONS[1], components=down),
        replace(STATIONS[2], reversed=True, components=down),
    ]
    network = Network(NETWORK.frame, (*wired, *STATIONS[3:]))

    def motions(events):
        picks = [each.pick for each in events[0].origin.arrivals]
        assert {each.first_motion for each in picks if each.phase == "S"} == {0}
        return [each.first_motion for each in sorted(picks, key=lambda each: each.channel) if each.phase == "P"]

    reports = [*background(0, 120), *arrivals(50, first_motion=0.9)]
    assert motions(catalogue(reports, network)[0]) == [-0.9, -0.9, *[0.9] * 8]
    assert motions(associate(picks_of(7, first_motion=0.9), network)[0]) == [0.9] * 10


def test_nothing_to_search_is_refused():
    with pytest.raises(InputError, match="one place"):
        cataloguer(network_at([(0, 0), (0, 0)]))
    with pytest.raises(InputError, match="min_depth_km"):
        cataloguer(min_depth_km=500)


def test_a_large_network_finds_small_and_large_events_and_no_others():
    places = np.random.default_rng(1).uniform(-10, 10, (2 * JURY + 24, 2))
    network, corner = network_at(places), (7.0, 7.0, 2.0)
    near = sorted(network.stations, key=lambda station: travel_s(station, corner, "P"))[:9]
    true = [*arrivals(30, corner, near), *arrivals(70, SOURCE, network.stations)]
    events, _ = catalogue([*background(0, 110, network.stations, per_s=0.03), *true], network)
    assert_found(events, [(30, corner), (70, SOURCE)], 0.1)
    assert len(events[1].origin.arrivals) == 2 * len(places)
