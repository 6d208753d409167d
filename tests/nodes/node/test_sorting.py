"""Bad time at one sensor. Each sample's value is its true index, so any splice, loss or second copy shows."""

import math
from collections import defaultdict
from itertools import groupby
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nodes.node import history, lane
from nodes.node.counts import CrewStatistics
from nodes.node.sorting import FEW_SAMPLES, MOST_LANES, Sorter
from pipeline.records import END_OF_TIME_NS, Packet
from tests.nodes.node.streams import S, arrivals, piece
from tests.pipeline.picking.signals import CHANNELS, START_NS, N, Z

DAY_S, YEAR_S = 86_400, 365 * 86_400
WAIT_S = 30.0


def ramps(seconds=300, channels=CHANNELS):
    return [Packet(channel, START_NS, 100.0, np.arange(seconds * 100)) for channel in channels]


def sort(sent, speed=1.0, clock_ns=START_NS + 3 * YEAR_S * S, after_s=100):
    """Holds each lane to what its crew relies on, and gathers the runs as a worker would join them."""
    counts, ticks_ns, ends_ns, closed = CrewStatistics(), {}, {}, set()
    sorter, runs, positions = Sorter(WAIT_S, lambda *_: 600 * S, counts), defaultdict(list), []

    def advance(now_s):
        for own, packets, tick in sorter.advance(now_s):
            assert own not in closed
            assert tick.until_ns > ticks_ns.get(own, 0)
            for packet in packets:
                key, half_ns = (own, packet.channel), S / packet.rate_hz / 2
                assert packet.start_ns >= max(ticks_ns.get(own, 0), ends_ns.get(key, 0)) - half_ns
                if key not in ends_ns or packet.start_ns > ends_ns[key] + half_ns:
                    runs[key].append([])
                runs[key][-1].append(packet)
                ends_ns[key] = packet.end_ns
            ticks_ns[own] = tick.until_ns
            own.reach(tick.until_ns)
            closed.update([own] * (tick.until_ns == END_OF_TIME_NS))
        assert len(sorter.lanes) <= MOST_LANES
        sorter.warmups()
        positions.append((now_s, sorter.position_ns))

    now_s = 0.0
    for at_s, packet in sent:
        while now_s + 3 < at_s / speed:
            advance(now_s := now_s + 3)
        sorter.add([packet], now_s := max(now_s, at_s / speed), clock_ns)
        advance(now_s)
    for more_s in range(0, after_s, 1 + after_s // 20):
        advance(now_s + more_s)
    values = defaultdict(list)
    for (_, channel), own in runs.items():
        values[channel] += [np.concatenate([packet.samples for packet in run]) for run in own]
    packets = [packet for own in runs.values() for run in own for packet in run]
    return SimpleNamespace(runs=values, packets=packets, counts=counts.workers, sorter=sorter, positions=positions)


def lost(got, count=30_000):
    """The most samples that any channel lost, given that none was spliced or doubled."""
    for runs in got.runs.values():
        assert all((np.diff(run) == 1).all() for run in runs)
        assert len(np.unique(np.concatenate(runs))) == sum(map(len, runs))
    return max(count - sum(map(len, runs)) for runs in got.runs.values())


SIZES = st.sampled_from([(25, 25), (100, 100), (200, 700), (2000, 6000)])
SPEEDS = st.sampled_from([1.0, 20.0, math.inf])
SEEDS = st.integers(0, 1000)


@given(st.sampled_from([(25, 25), (1, 50), (200, 700)]), SPEEDS, st.randoms(use_true_random=True))
def test_reordering_and_copies_of_any_cut_leave_no_mark(sizes, speed, random):
    whole = ramps(20)
    sent = arrivals(whole, sizes, random.randrange(99), delay_s=lambda _: random.uniform(0, 0.9))
    copies = arrivals(
        whole, (1, 900), random.randrange(99), delay_s=lambda p: random.uniform(8 * (p.samples[0] < 700), 30)
    )
    got = sort(sorted(sent + copies, key=lambda each: each[0]), speed, after_s=25)
    assert lost(got, 2000) == 0
    assert [len(runs) for runs in got.runs.values()] == [1, 1, 1]
    assert {(each.duplicate_samples, each.clock_steps) for each in got.counts.values()} == {(2000, 0)}


STEPS_S = st.sampled_from([0.013, 0.25, 1, 5, 20.004, 90, 700, 3600, 20 * DAY_S])


@given(STEPS_S, st.sampled_from([-1, 1]), st.sampled_from([math.inf, 40]), SIZES, SPEEDS, SEEDS, st.integers(1, 3))
def test_a_step_costs_few_samples_and_the_sensor_follows_it(step_s, sign, lasts_s, sizes, speed, seed, components):
    def shift_s(at_s):
        return sign * step_s * (at_s >= seconds / 3 and at_s < seconds / 3 + lasts_s * seconds / 200)

    seconds = {25: 60, 100: 120, 200: 300, 2000: 1500}[sizes[0]]
    got = sort(arrivals(ramps(seconds, CHANNELS[:components]), sizes, seed, shift_s=shift_s), speed, after_s=400)
    assert lost(got, seconds * 100) <= FEW_SAMPLES + 2
    if (
        sign < 0 or lasts_s == math.inf or seconds / speed > 100
    ):  # else the return may pass for backfill until the data ends
        assert abs(got.sorter.position_ns - START_NS - (seconds + shift_s(seconds)) * S) <= S / 100
    assert len(got.sorter.lanes) == 1
    for channel, counts in got.counts.items():
        dropped = counts.late_samples + counts.duplicate_samples + counts.misdated_samples
        assert dropped + sum(map(len, got.runs[channel])) == seconds * 100
        assert len(got.runs[channel]) > 1
        assert counts.clock_steps >= 1 or sign > 0 or (speed, seconds) == (math.inf, 1500)  # a few records early


@pytest.mark.parametrize("size", [25, 500])
def test_a_repeated_second_costs_that_second_and_a_skipped_one_nothing(size):
    back, forward = (sort(arrivals(ramps(60), (size, size), shift_s=lambda s, by=by: by * (s >= 30))) for by in (-1, 1))
    assert (lost(back, 6000), back.counts[Z].clock_steps, len(back.runs[Z])) == (101, 1, 2)
    assert (lost(forward, 6000), len(forward.runs[Z])) == (0, 2)


@pytest.mark.parametrize("drift", [-2e-4, 2e-4])
def test_drift_is_followed_within_half_a_sample(drift):
    got = sort(arrivals(ramps(), (100, 100), shift_s=lambda at_s: drift * at_s))
    assert 5 <= got.counts[Z].clock_steps == len(got.runs[Z]) - 1 <= 12
    assert lost(got) == (2 * got.counts[Z].clock_steps if drift < 0 else 0)
    assert all(
        abs((each.start_ns - START_NS) / S - each.samples[0] / 100 * (1 + drift)) < 0.0053 for each in got.packets
    )


@pytest.mark.parametrize("by_s", [-20 * DAY_S, -3600, -70, 70, 400, 3600, YEAR_S])
@pytest.mark.parametrize(("size", "speed"), [(100, 1), (500, math.inf)])
@pytest.mark.parametrize("channels", [CHANNELS, [Z]])
def test_one_stray_packet_costs_itself_and_moves_no_position(by_s, size, speed, channels):
    sent = arrivals(ramps(200, channels), (size, size))
    place = next(place for place, (at_s, packet) in enumerate(sent) if at_s > 100 and packet.channel == Z)
    sent[place] = sent[place][0], piece(sent[place][1], 0, shift_s=by_s)
    got = sort(sent, speed)
    assert lost(got, 20_000) == size == got.counts[Z].misdated_samples
    assert len(got.runs[Z]) == 2
    positions_ns = [position_ns for _, position_ns in got.positions]
    assert positions_ns == sorted(positions_ns)
    assert positions_ns[-1] == got.counts[Z].end_ns == START_NS + 200 * S


def test_a_first_packet_from_next_year_does_not_make_the_rest_too_old():
    sent = arrivals(ramps(100), (100, 100))
    got = sort([(0, piece(sent[0][1], 0, shift_s=YEAR_S)), *sent])
    assert (lost(got, 10_000), got.sorter.position_ns) == (0, START_NS + 100 * S)


def test_a_clock_that_was_months_ahead_may_come_back():
    got = sort(arrivals(ramps(), (100, 100), shift_s=lambda at_s: 90 * DAY_S * (100 <= at_s < 200)))
    assert (lost(got), got.sorter.position_ns) == (0, START_NS + 300 * S)


@pytest.mark.parametrize("clock_ns", [0, START_NS + 3 * YEAR_S * S, START_NS + 30 * YEAR_S * S])
@pytest.mark.parametrize("date_ns", [0, 315_964_800 * S, 241 * YEAR_S * S, START_NS - 7168 * DAY_S * S, 10**30])
def test_absurd_dates_are_dropped_counted_and_named_once(caplog, clock_ns, date_ns):
    sent = arrivals(ramps(40), (100, 100))
    absurd = [(20 + n / 9, Packet(Z, date_ns + n * S, 100.0, np.arange(100))) for n in range(9)]
    got = sort(sorted(sent + absurd, key=lambda each: each[0]), clock_ns=clock_ns)
    assert (lost(got, 4000), len(got.runs[Z]), got.counts[Z].misdated_samples) == (0, 1, 900)
    assert {ns for at_s, ns in got.positions if at_s > 2} <= {START_NS + n * S for n in range(41)}
    assert len(caplog.messages) == 1
    assert "XX.A..HHZ has packets dated" in caplog.text


def test_a_node_whose_clock_is_months_slow_believes_its_packets():
    sent = arrivals(ramps(20), (100, 100), shift_s=lambda _: 3 * YEAR_S)
    assert lost(sort(sent, clock_ns=START_NS + round(2.5 * YEAR_S) * S), 2000) == 0
    assert not sort(sent, clock_ns=START_NS + round(1.5 * YEAR_S) * S).packets


@pytest.mark.parametrize("gap_s", [60, 900])
@pytest.mark.parametrize("order", [5, -5, 1000])
def test_backfill_after_newer_data_is_picked_and_holds_the_position_while_it_lasts(gap_s, order):
    def delay_s(packet):
        into_s = (packet.start_ns - START_NS) / S - 100
        return gap_s + 50 - into_s + (into_s if order > 0 else into_s - gap_s) / order if 0 <= into_s < gap_s else 0

    seconds = 300 + gap_s + gap_s // 5
    got = sort(arrivals(ramps(seconds), (500, 500), delay_s=delay_s))
    assert lost(got, seconds * 100) == 0
    assert [run[-1] for run in got.runs[Z] if run[0] == (100 + gap_s) * 100] == [seconds * 100 - 1]
    assert min(ns for at_s, ns in got.positions if at_s > gap_s + 155) < START_NS + (100 + gap_s) * S
    assert (len(got.sorter.lanes), got.sorter.position_ns) == (1, START_NS + seconds * S)
    assert got.counts[Z].clock_steps == 0


def test_a_component_that_returns_with_its_backlog_loses_nothing_and_joins_the_others():
    def delay_s(packet):
        at_s = (packet.end_ns - START_NS) / S
        return 200 - at_s + at_s / 1000 if packet.channel == N and 50 < at_s <= 200 else 0

    got = sort(arrivals(ramps(), (500, 500), delay_s=delay_s))
    assert lost(got) == 0
    assert [len(own.strands) for own in got.sorter.lanes] == [3]


def test_a_step_back_beyond_what_is_remembered_is_told_from_copies_by_its_pace(monkeypatch):
    monkeypatch.setattr(history, "PROBES", 16)
    sent = arrivals(ramps(200), (100, 100))
    got = sort(sent + [(200 + at_s / 4, packet) for at_s, packet in sent])
    assert lost(got, 20_000) == 0
    got = sort(arrivals(ramps(), (100, 100), shift_s=lambda at_s: -150 * (at_s >= 200)))
    assert lost(got) == 0
    assert (got.counts[Z].clock_steps >= 1, got.sorter.position_ns) == (True, START_NS + 150 * S)


def test_a_dead_component_cannot_make_a_fast_replay_pile_up(monkeypatch):
    monkeypatch.setattr(lane, "MOST_AHEAD_SAMPLES", 5000)
    got = sort(arrivals([ramps()[0], piece(ramps()[1], 0, 1000)], (100, 100)), math.inf, after_s=0)
    assert got.sorter.position_ns == START_NS + 300 * S
    assert max(len(packet.samples) for packet in got.packets) <= 5200


@given(
    st.lists(
        st.tuples(
            st.sampled_from(CHANNELS),
            st.sampled_from([0, 0, 0, 0, 0.004, -0.01, 1, -1, 7, -7, 300, -300, 5000, -5000, YEAR_S, -60 * YEAR_S]),
            st.sampled_from([100.0, 100.0, 100.0, 100.0001, 120.0, 1e-3]),
            st.sampled_from([1, 25, 700]),
            st.sampled_from([0, 0, 0.3, 4, 45]),
        ),
        min_size=20,
        max_size=80,
    )
)
def test_nothing_leaves_the_sensor_deaf(moves):
    at_s, ends_ns, sent = 0.0, dict.fromkeys(CHANNELS, START_NS), []
    for number, (channel, shift_s, rate_hz, count, pause_s) in enumerate(moves):
        packet = Packet(channel, ends_ns[channel] + round(shift_s * S), rate_hz, -1000 * number - np.arange(count) - 1)
        sent.append((at_s := at_s + pause_s, packet))
        if abs(shift_s) < YEAR_S and rate_hz > 1:
            ends_ns[channel] = packet.end_ns
    sent += [(at_s + 1 + more_s, packet) for more_s, packet in arrivals(ramps(150), (500, 500))]
    got = sort(sent, clock_ns=START_NS, after_s=25)
    for channel in CHANNELS:
        assert (
            np.isin(np.arange(10_000, 15_000), np.concatenate([[], *got.runs[channel]])).sum() >= 5000 - FEW_SAMPLES - 2
        )


def read_by_read(sent, every_s, plain):
    """All that comes of it. Unless `plain`, each packet is handed over alone and doubted."""
    counts, told = CrewStatistics(), []
    sorter = Sorter(WAIT_S, lambda *_: 600 * S, counts)
    if not plain:
        sorter._is_plain = lambda *_: False
    for number, read in groupby(sent, lambda each: each[0] // every_s):
        packets, now_s = [packet for _, packet in read], number * every_s
        parts = [packets] if plain else [[each] for each in packets]
        news = [new for part in parts for new in sorter.add(part, now_s, START_NS)]
        for _, ready, tick in [(None, news, None), *sorter.advance(now_s)]:
            told.append(([(each.channel, each.start_ns, each.samples.tobytes()) for each in ready], tick))
    return told, counts.workers, sorter.warmups()


@given(st.sampled_from([0.7, 3.0]), st.sampled_from([0, 0.003, 0.02]), STEPS_S, st.sampled_from([-1, 0, 1]), SEEDS)
def test_packets_that_come_together_fare_as_they_would_alone(every_s, drift_s, step_s, sign, seed):
    def shift_s(at_s):
        return drift_s * at_s / 10 + random.uniform(0, drift_s) + sign * step_s * (15 < at_s < 25)

    random = np.random.default_rng(seed)
    sent = arrivals(ramps(40), (10, 40), seed, shift_s, delay_s=lambda _: 2.0 * (random.random() < 0.01))
    sent = [each for each in sent for _ in range(random.choice(3, p=[0.005, 0.99, 0.005]))]
    assert read_by_read(sent, every_s, plain=True) == read_by_read(sent, every_s, plain=False)


@pytest.mark.parametrize("shift_s", [-0.005, 0.005])
@pytest.mark.parametrize("number", range(40, 46))
def test_a_stamp_that_is_out_by_exactly_half_a_sample_keeps_the_grid(number, shift_s):
    got = sort(arrivals(ramps(20, [Z]), shift_s=lambda at_s: shift_s * (at_s == number / 4)))
    assert [run.tolist() for run in got.runs[Z]] == [list(range(2000))]
    assert (got.packets[-1].end_ns, got.counts[Z].clock_steps) == (START_NS + 20 * S, 0)


@given(st.sampled_from([30.0, 100.0, 120.0, 3000.0]), SEEDS)
def test_stamps_half_a_sample_out_fare_alike_together_and_alone(rate_hz, seed):
    random, whole = np.random.default_rng(seed), [Packet(Z, START_NS, rate_hz, np.arange(3000))]
    sent = arrivals(whole, (10, 40), seed, lambda _: random.choice([-0.5, 0, 0.5], p=[0.05, 0.9, 0.05]) / rate_hz)
    assert read_by_read(sent, 300 / rate_hz, plain=True) == read_by_read(sent, 300 / rate_hz, plain=False)
