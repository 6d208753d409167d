"""The 1981 rule, on hand-worked onsets and on random ones."""

import logging

import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as budget
from hypothesis import strategies as st
from msgspec.structs import replace

from pipeline.association.kinds import make_cataloguer
from pipeline.association.quorum import name_unreachable
from pipeline.association.scales import derive_scales, describe_associator
from pipeline.association.settings import AssociatorSettings, WindowSettings
from pipeline.association.window_rule import Rule, Vote
from pipeline.earth.model import VelocityModel
from pipeline.location.settings import IngladaSettings, LocatorSettings
from pipeline.records import END_OF_TIME_NS, WorkerValues
from tests.pipeline.association.scenes import (
    NETWORK,
    SOURCE,
    START_NS,
    arrivals,
    assert_found,
    background,
    network_at,
    ns,
    onset,
    travel_s,
)

INGLADA = LocatorSettings(kind="inglada")


def cataloguer(resume_ns=None, picker="", network=NETWORK, locator=INGLADA, **settings):
    associator = AssociatorSettings(kind="window", window=WindowSettings(**settings))
    return make_cataloguer(network, VelocityModel(), associator, locator, resume_ns, picker_kind=picker)


def told(reports, **settings):
    own = cataloguer(**settings)
    own.add(reports)
    return list(own.advance(END_OF_TIME_NS))


def catalogue(reports, **settings):
    findings = told(reports, **settings)
    return [e for each in findings for e in each.events], [d for each in findings for d in each.disturbances]


def named(text):
    """As in "P0@1.5 S0@2", with ? for no phase."""
    words = [(word[0], *word[1:].split("@")) for word in text.split()]
    return [onset(NETWORK.stations[int(at)], float(s), phase=None if kind == "?" else kind) for kind, at, s in words]


def spelled(picks):
    return " ".join(f"{each.phase}{each.channel.station[1:]}@{(each.time_ns - START_NS) / 1e9:g}" for each in picks)


def picks_of(findings):
    events = [[each.pick for each in event.origin.arrivals] for one in findings for event in one.events]
    others = [list(each.picks) for one in findings for each in one.disturbances if each.picks]
    return sorted(events + others, key=lambda picks: picks[0].time_ns)


def groups(text, **settings):
    return [spelled(picks) for picks in picks_of(told(named(text), **settings))]


def quake(time_s, source=SOURCE, phases="PS", stations=NETWORK.stations):
    return [
        onset(each, time_s + travel_s(each, source, phase), phase=phase, worker=WorkerValues(100.0, 10.0))
        for each in stations
        for phase in phases
    ]


@pytest.mark.parametrize(
    ("onsets", "settings", "expected"),
    [
        # NMIN stations within TW, which slides
        ("P0@0 P1@1 P2@2", {"nmin": 3}, ["P0@0 P1@1 P2@2"]),
        ("P0@0 P1@1 P2@2.01", {"nmin": 3}, []),
        ("P0@0 P1@1 P2@2.01 P3@3", {"nmin": 3}, ["P1@1 P2@2.01 P3@3"]),
        ("P0@0 P0@0.5 P1@1 S2@1.5", {"nmin": 3}, []),
        # P until 2 TW, S until 3 TW
        ("P0@0 P1@4 P2@4.01", {}, ["P0@0 P1@4"]),
        ("P0@0 P1@1 S0@6 S1@6.01", {}, ["P0@0 P1@1 S0@6"]),
        ("P0@0 P1@0.2 P2@0.21 S0@0.3", {"tw_s": 0.1}, ["P0@0 P1@0.2 S0@0.3"]),
        # the first of each phase at a station
        ("P0@0 P0@0.02 P1@1 P1@1.02 S0@2 S0@2.02", {}, ["P0@0 P1@1 S0@2"]),
        ("P0@0 S1@0.5 P1@1 S2@3", {}, ["P0@0 P1@1 S2@3"]),
        # never deaf
        ("P0@0 P1@1 P2@4.1 P3@4.5 S1@5 S2@5.5", {}, ["P0@0 P1@1 S1@5", "P2@4.1 P3@4.5 S2@5.5"]),
        ("P0@0 P1@0.5 S0@1 P0@2.5 P1@3 S1@3.9", {}, ["P0@0 P1@0.5 S0@1", "P0@2.5 P1@3 S1@3.9"]),
        # MINPTDF
        ("P0@0 P1@0.1", {}, ["P0@0 P1@0.1"]),
        ("P0@0 P1@0.09 S0@1", {}, []),
        # the plain vote: what follows the first onsets is coda
        ("?0@0 ?1@1 ?0@2.5 ?1@3.5 ?2@5 ?3@5.5 ?0@6.1 ?1@7", {"nmin": 2}, ["P0@0 P1@1", "P0@6.1 P1@7"]),
        ("?0@0 ?1@0 ?0@1 ?1@1.5", {"nmin": 2}, ["P0@1 P1@1.5"]),
        ("?0@0 ?1@0", {"nmin": 2, "minptdf_s": 0}, ["P0@0 P1@0"]),
        ("?0@0 ?1@1 ?0@20 ?1@21 ?0@30 ?1@31", {"min_event_s": 30}, ["P0@0 P1@1", "P0@30 P1@31"]),
    ],
)
def test_which_onsets_make_an_event(onsets, settings, expected):
    assert groups(onsets, **settings) == expected


def test_a_spike_is_listed_and_an_event_right_after_it_is_found():
    spike = [onset(each, 10 + 0.005 * i, phase="P") for i, each in enumerate(NETWORK.stations)]
    events, (listed,) = catalogue([*spike, *quake(13.5)])
    assert_found(events, [(13.5, SOURCE)], 0.001)
    assert (listed.kind, listed.time_ns, len(listed.stations), listed.picks) == ("spike", ns(10), 10, ())
    assert "MINPTDF" in listed.reason
    half_known = [replace(each, shape="spike") if i % 2 else each for i, each in enumerate(spike)]
    assert catalogue(half_known) == ([], [listed])


def test_one_vague_early_pick_does_not_make_a_spike_an_event():
    first, *rest = named("P0@0 P1@0.3 P2@0.3 P3@0.31")
    assert [each.kind for each in catalogue([replace(first, sigma_s=0.15), *rest])[1]] == ["spike"]
    assert len(picks_of(told([first, *rest]))) == 1


def test_beyond_dtmax_an_event_is_listed_with_its_picks():
    onsets = named("P0@0 P1@1 S0@2 S1@5")
    (listed,) = catalogue(onsets, dtmax_s=2.99)[1]
    assert (listed.kind, spelled(listed.picks)) == ("distant", "P0@0 P1@1 S0@2 S1@5")
    assert listed.reason == "a mean S-P of 3 s, where DTMAX is 2.99 s"
    (listed,) = catalogue(onsets, dtmax_s=3)[1]
    assert (listed.kind, len(listed.picks), listed.reason[:13]) == ("unlocated", 4, "too few picks")


def test_a_degenerate_event_is_listed_by_either_associator():
    line = network_at([(x, 0) for x in (-5, -3, -2, 0, 1, 2.5, 4, 5)] + [(0, 30)])
    reports = [*background(0, 60, line.stations[:8], per_s=0), *arrivals(20, stations=line.stations[:8])]
    for kind in ("window", "default"):
        own = make_cataloguer(line, VelocityModel(), AssociatorSettings(kind=kind), INGLADA, picker_kind="default")
        own.add(reports)
        (listed,) = [other for each in own.advance(END_OF_TIME_NS) for other in each.disturbances]
        assert (listed.kind, len(listed.picks), listed.reason[:18]) == ("unlocated", 16, "stations in a line")


@pytest.mark.parametrize(("sq", "slmin", "used"), [(9.9, 1, False), (10, 1, True), (19, 2, False), (0.1, 0, True)])
def test_slmin_keeps_an_unclear_s_out_of_the_location(sq, slmin, used):
    p, s, *rest = quake(10)
    doubtful = replace(s, time_ns=s.time_ns + 300_000_000, worker=WorkerValues(100.0, sq))
    (event,), _ = catalogue([p, doubtful, *rest], slmin=slmin)
    (arrival,) = [
        each for each in event.origin.arrivals if each.pick.worker == doubtful.worker and each.residual_s > 0.1
    ]
    assert (arrival.weight > 0, event.origin.rms_s > 0.001) == (used, used)


def test_a_workers_s_stays_with_its_own_p():
    stray = onset(NETWORK.stations[9], 11, phase="S", worker=WorkerValues(1.0, 50.0))
    assert len(catalogue([stray, *quake(10, stations=NETWORK.stations[:9])])[0][0].origin.arrivals) == 18


def test_the_pair_test_drops_the_pick_and_not_the_event():
    # S0 and S6 are 2.12 km apart: 0.424 s, and 0.509 s with the allowances.
    assert [each.weight for each in picks_of(told(named("P0@0 P1@0.3 P6@0.5"), pair_test=True))[0]] == [1, 1, 1]
    assert [each.weight for each in picks_of(told(named("P0@0 P1@0.1 P6@0.52"), pair_test=True))[0]] == [1, 1, 0]
    slow = LocatorSettings(kind="inglada", inglada=IngladaSettings(vp_km_s=4))
    assert all(each.weight for each in picks_of(told(named("P0@0 P1@0.1 P6@0.52"), pair_test=True, locator=slow))[0])

    p, s, *rest = quake(10)
    wrong = [replace(each, time_ns=each.time_ns + 2 * 10**9) for each in (p, s)]
    (event,), _ = catalogue([*wrong, *rest], pair_test=True)
    assert_found([event], [(10, SOURCE)], 0.001)
    assert [each.pick.time_ns for each in event.origin.arrivals if not each.weight] == [each.time_ns for each in wrong]
    assert catalogue([*wrong, *rest], pair_test=True, nmin=10) == ([], [])


def test_with_the_pair_test_noise_just_before_an_event_does_not_open_its_window():
    reports = [onset(NETWORK.stations[3], 7.2, phase="P"), *quake(10)]
    (event,), _ = catalogue(reports, pair_test=True)
    assert_found([event], [(10, SOURCE)], 0.001)
    assert len(event.origin.arrivals) == 20


def test_a_noisy_station_makes_one_entry_a_window():
    findings = told([onset(NETWORK.stations[0], time_s, phase="P") for time_s in np.arange(0, 300, 0.25)])
    assert [[(each.kind, each.stations) for each in one.disturbances] for one in findings] == len(findings) * [
        [("lone", ("XX.S0",))]
    ]
    assert len(findings) <= 300 / 24 + 2


def test_of_the_default_pickers_flood_only_strong_onsets_vote():
    reports = [*background(0, 120, per_s=1), *arrivals(30), *arrivals(90)]
    events, others = catalogue(reports, picker="default")
    assert_found(events, [(30, SOURCE), (90, SOURCE)])
    assert (others, [len(each.origin.arrivals) for each in events]) == ([], [20, 20])
    assert catalogue(reports, picker="default", min_strength=13) == ([], [])
    neural = [replace(each, strength=each.strength / 20) for each in [*arrivals(30), *arrivals(60, strength=5.0)]]
    assert_found(catalogue(neural, picker="phasenet")[0], [(30, SOURCE)])


def test_the_window_is_the_one_that_the_boss_derives_and_unused_keys_are_named(caplog):
    for window in (WindowSettings(), WindowSettings(tw_s=30), WindowSettings(min_event_s=100)):
        settings = AssociatorSettings(kind="window", window=window, margin_km=3.25)
        with caplog.at_level(logging.WARNING):
            own = [make_cataloguer(NETWORK, VelocityModel(), settings, INGLADA) for _ in range(2)]
        assert own[0].window_ns == derive_scales(NETWORK, VelocityModel(), settings).window_ns >= 12e9 * window.tw_s
    assert caplog.text.count("ignores associator.margin_km") == 3
    assert describe_associator(NETWORK, VelocityModel(), settings)["takes"].startswith("P until 4 s and S until 6 s")


def test_previews_and_hints_show_an_event_early_and_leave_no_trace():
    own = cataloguer()
    own.add(quake(10, phases="P"))
    assert own.preview(ns(10.65)) == []
    assert_found(own.preview(ns(12)), [(10, SOURCE)], 0.001)
    hinted = own.preview(ns(103), [*quake(10), *quake(100), *quake(100)])
    assert [len(each.origin.arrivals) for each in hinted] == [20, 20]
    assert list(own.advance(END_OF_TIME_NS)) == told(quake(10, phases="P"))
    assert own.preview(ns(50)) == []


@st.composite
def swarms(draw):
    """Onsets at random, from rare ones to a chain of triggers that never ends, over some ten windows."""
    rng, count = np.random.default_rng(draw(st.integers(0, 10**6))), draw(st.sampled_from([30, 100, 400]))
    phases = draw(st.sampled_from([[None], ["P", "P", "S"]]))
    reports = {
        onset(NETWORK.stations[rng.integers(3)], time_s, phase=phases[rng.integers(len(phases))])
        for time_s in rng.uniform(0, 400, count).round(1)
    }
    settings = {
        "nmin": draw(st.integers(1, 3)),
        "tw_s": draw(st.sampled_from([1.0, 3.3])),
        "min_event_s": draw(st.sampled_from([0.0, 11.0])),
        "pair_test": draw(st.booleans()),
    }
    return sorted(reports, key=lambda each: (each.time_ns, each.channel, each.phase or "")), settings, rng


@budget(max_examples=20)
@given(swarms())
def test_findings_depend_on_the_reports_alone(swarm):
    reports, settings, rng = swarm
    whole, own, findings = told(reports, **settings), cataloguer(**settings), []
    waiting = [reports[i] for i in rng.permutation(len(reports))]
    for complete_ns in [*map(ns, np.sort(rng.uniform(0, 400, 6))), END_OF_TIME_NS]:
        due = [each.time_ns < complete_ns or rng.random() < 0.1 for each in waiting]
        assert not own.add([each for each, now in zip(waiting, due, strict=True) if now])
        waiting = [each for each, now in zip(waiting, due, strict=True) if not now]
        findings += own.advance(complete_ns)
        assert all(each.end_ns < own.settled_ns(complete_ns) <= complete_ns for each in findings)
        own.preview(complete_ns, waiting[:3])
    assert findings == whole

    every = [(pick.channel, pick.time_ns, pick.phase) for picks in picks_of(whole) for pick in picks]
    assert len(every) == len(set(every))

    at = int(rng.integers(len(whole)))
    resume_ns, resumed = whole[at].start_ns, cataloguer(whole[at].start_ns, **settings)
    resumed.add(each for each in reports if each.time_ns >= resume_ns - resumed.window_ns)  # less than it may ask for
    assert list(resumed.advance(END_OF_TIME_NS)) == whole[at:]

    late, own = reports[len(reports) // 2], cataloguer(**settings)
    own.add(each for each in reports if each is not late)
    list(own.advance(ns(500)))
    if own.add([late]):
        own.resume_at(0)
    assert list(own.advance(END_OF_TIME_NS)) == whole


@budget(max_examples=20)
@given(swarms())
def test_where_there_are_lulls_the_seams_change_nothing(swarm):
    reports, settings, _ = swarm
    reach_ns = 1e9 * max(3 * settings["tw_s"], settings["min_event_s"])
    reports = [
        each for each in reports if each.time_ns % (2.5 * reach_ns) > 1.01 * reach_ns
    ]  # never in step with seams
    votes = [Vote(each.time_ns, NETWORK.find(each.channel, 0), each.phase, each) for each in reports]
    endless = Rule(WindowSettings(**settings), NETWORK, VelocityModel()).triggers(votes)
    expected = [sorted(vote.time_ns for vote in each.p + each.s) for each in endless if each.spread_ns >= 1e8]
    assert sorted([pick.time_ns for pick in picks] for picks in picks_of(told(reports, **settings))) == sorted(expected)


def test_an_endless_chain_of_events_loses_none_and_old_windows_are_let_go():
    own = cataloguer(nmin=5)
    times_s = np.arange(0, 20 * own.window_ns / 1e9, 4.7)
    own.add(each for time_s in times_s for each in quake(time_s, stations=NETWORK.stations[:6]))
    assert_found(
        [e for each in own.advance(END_OF_TIME_NS) for e in each.events], [(t, SOURCE) for t in times_s], 0.001
    )
    assert len(own._pages) <= own.memory_ns / own.window_ns + 1


def test_an_nmin_that_the_network_cannot_reach_is_named_once(caplog):
    count = len(NETWORK.stations)
    name_unreachable.cache_clear()
    for nmin in (count, count + 1, count + 1):
        cataloguer(nmin=nmin)
    (message,) = caplog.messages
    assert f"associator.window.nmin is {count + 1}, but the stations are only {count}" in message
