"""Clock faults, from simulated waveforms whose stations' times are moved by known amounts."""

from functools import cache

import numpy as np
import pytest
from msgspec.structs import replace

from benchmarks.clocks import moved_in_time
from nodes.node.reading import read_reports
from nodes.pickers import picker_factory
from nodes.sources.simulator import Simulator
from nodes.topology.schema import Topology
from pipeline.association.catalog import Cataloguer
from pipeline.earth.model import VelocityModel
from pipeline.records import END_OF_TIME_NS, Onset, Summary
from pipeline.simulation.layout import layout
from pipeline.simulation.settings import FaultSettings, SimulatorSettings
from pipeline.statistics.clocks import FEWEST_EVENTS, clock_faults, running_ahead
from pipeline.statistics.offsets import steady_offsets

MODEL, DEFAULTS = VelocityModel(), Topology()
OFFSETS_S = {"XX.A02": 0.15, "XX.B02": 1.0, "XX.D01": -18.0}


@cache
def survey(faulty):
    """The network, its origins and its onsets; with three wrong clocks, or else with large site delays."""
    sites = FaultSettings(delay_s=0.0 if faulty else 0.06)
    settings = SimulatorSettings(
        seed=5, duration_s=300, events_per_hour=300, timing="regular", mw_min=0.6, faults=sites
    )
    network, reports = layout(settings), []

    def deliver(some, _):
        for each in some:
            off_ns = round(faulty * OFFSETS_S.get(each.channel.station_name, 0) * 1e9)
            if isinstance(each, Onset | Summary):
                reports.append(moved_in_time(each, off_ns))

    read_reports(Simulator(settings, network, MODEL), picker_factory(DEFAULTS.picker), deliver)
    cataloguer = Cataloguer(network, MODEL, DEFAULTS.associator, DEFAULTS.locator)
    cataloguer.add(reports)
    origins = [event.origin for each in cataloguer.advance(END_OF_TIME_NS) for event in each.events]
    onsets = {
        index: np.sort([o.time_ns for o in reports if isinstance(o, Onset) and o.channel.station == station.code])
        for index, station in enumerate(network.stations)
    }
    assert len(origins) > 2 * FEWEST_EVENTS
    return network, sorted(origins, key=lambda each: each.time_ns), onsets


def faults(network, origins, onsets):
    return {each.station: each for each in clock_faults(network, MODEL, origins, lambda _: onsets, 60)}


def test_small_and_large_offsets_are_named_with_their_size():
    found = faults(*survey(True))
    assert {name: each.offset_s for name, each in found.items()} == pytest.approx(OFFSETS_S, abs=0.04)
    assert "XX.D01 is 18 s behind" in str(found["XX.D01"])


def test_a_few_events_prove_nothing():
    network, origins, onsets = survey(True)
    assert faults(network, origins[: FEWEST_EVENTS - 1], onsets) == {}


def test_site_delays_are_never_taken_for_a_clock():
    network, origins, onsets = survey(False)
    assert [faults(network, origins[:count], onsets) for count in range(1, len(origins) + 1, 2)].count({}) == len(
        origins[::2]
    )


@pytest.mark.parametrize(
    ("p_s", "s_s", "events", "named"),
    [(0.3, 0.3, 99, True), (0.3, 0.3, 5, False), (0.3, 0.51, 99, False), (0.1, 0.5, 99, False), (0, -0.3, 99, False)],
    ids=["clock", "a few events", "site", "sediment", "S alone"],
)
def test_only_a_lasting_offset_of_both_phases_counts(p_s, s_s, events, named):
    def moved(arrival):
        off_s = (arrival.pick.channel.station == "A02") * (p_s if arrival.pick.phase == "P" else s_s)
        pick = replace(arrival.pick, time_ns=arrival.pick.time_ns + round(off_s * 1e9))
        return replace(arrival, pick=pick, residual_s=arrival.residual_s + off_s)

    network, origins, _ = survey(False)
    late = [replace(each, arrivals=tuple(map(moved, each.arrivals))) for each in origins[-events:]]
    assert list(faults(network, origins[:-events] + late, {})) == ["XX.A02"] * named


@pytest.mark.parametrize("onsets", [3, 100, 1000])
def test_onsets_at_random_have_no_steady_offset(onsets):
    random = np.random.default_rng(onsets)
    for _ in range(5):
        lapses_s = np.sort(random.uniform(-60, 65, (24, onsets)))
        assert steady_offsets(lapses_s, random.uniform(1, 3, (24, 1)) * [1, 1.7], 0.05, 60, 8) == (None, None)


@pytest.mark.parametrize(
    ("own", "others", "ahead_s"),
    [
        ((-18, -18), (2, 3), 18),
        ((86400 - 3600, 86400 - 3600), (86400, 86400), 3600),  # a replay, or a boss with a wrong date
        ((-3598, -3598), (-3597, -3597), None),  # the boss's clock is behind
        ((1, 1), (600, 600), None),  # the others' data comes late
        ((300, 300), (9000, 4000), None),  # the others are catching up
        ((8700, 3700), (9000, 4000), None),  # all are catching up, one a step before the others
        ((2, -18), (2, 2), None),  # not yet for long
    ],
)
def test_data_that_runs_ahead_of_the_network(own, others, ahead_s):
    earlier, now = ({"X": mine} | dict.fromkeys("ABCD", theirs) for mine, theirs in zip(own, others, strict=True))
    found = running_ahead(now, earlier, slack_s=40)
    assert [(each.station, each.offset_s) for each in found] == ([("X", ahead_s)] if ahead_s else [])
