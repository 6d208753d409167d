from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipeline.records import END_OF_TIME_NS, ChannelId, Packet
from tests.pipeline.picking.signals import (
    CHANNELS,
    CLEAR,
    Chain,
    E,
    N,
    Z,
    cut,
    index_of,
    noise,
    packets,
    quake,
    time_ns,
    wave,
)

OFFSET = 2e6


def clear_indices(chain):
    return [index_of(each) for each in chain.onsets if each.strength >= CLEAR]


@pytest.mark.parametrize("length", [1, 20, 300, 7000])
def test_the_edges_of_a_gap_give_no_pick_though_the_offset_jumps(length):
    count = 6000 + length
    rows = noise(count, offset=OFFSET) + wave(count, count - 1000, 30)
    rows[:, 3000:] -= 2 * OFFSET
    chain = Chain().play(packets(rows, spans=[(0, 3000), (3000 + length, count)]))
    assert clear_indices(chain) == pytest.approx([count - 1000], abs=2)


@pytest.mark.parametrize("components", [[0], [1], [0, 1, 2]])
@pytest.mark.parametrize("length", [16, 100, 2000])
@pytest.mark.parametrize("fill", [0.0, OFFSET, np.nan, np.inf])
def test_the_edges_of_a_filled_stretch_give_no_pick(fill, length, components):
    rows = noise(8000, offset=OFFSET) + wave(8000, 7000, 30)
    rows[components, 3000 : 3000 + length] = fill
    assert clear_indices(Chain().play(packets(rows))) == pytest.approx([7000], abs=2)


def test_repeated_data_changes_nothing():
    rows = noise(6000, offset=OFFSET) + quake(6000, 3000, 3300)
    once, twice = (
        Chain().play(packets(rows, spans=spans)) for spans in (None, [(0, 3100), (2000, 2500), (2900, 6000)])
    )
    assert (twice.onsets, twice.summaries) == (once.onsets, once.summaries)


def test_a_change_of_rate_gives_no_pick_and_both_rates_are_picked():
    slow, fast = noise(4000, 1, OFFSET) + wave(4000, 3000, 30), noise(4000, 2, -OFFSET) + wave(4000, 2500, 30)
    later = [Packet(channel, time_ns(4000), 250.0, row) for channel, row in zip(CHANNELS, fast, strict=True)]
    assert clear_indices(Chain().play([*packets(slow), *later])) == pytest.approx([3000, 5000], abs=2)


@pytest.mark.parametrize("channels", [[Z], [N], [E], [N, E], [Z, E], [ChannelId("", "A")]])
def test_any_components_will_do(channels):
    chain = Chain().play(packets(noise(4000) + wave(4000, 3000, 30), channels=channels))
    assert clear_indices(chain) == pytest.approx([3000], abs=2)
    assert {each.channel for each in chain.onsets} <= set(channels)


def test_a_component_that_stops_or_starts_late_holds_nothing_up():
    rows, chain = noise(9000, offset=OFFSET) + quake(9000, 4000, 4300), Chain()
    for start in range(0, 9000, 100):
        present = {Z: True, N: start < 2000, E: start >= 3000}
        some = [each for each in packets(rows, spans=[(start, start + 100)]) if present[each.channel]]
        chain.step(some, time_ns(start + 100))
        assert chain.sensor.complete_ns > time_ns(start - 500)
    assert sorted(clear_indices(chain)) == pytest.approx([4000, 4300], abs=3)


def test_a_silent_sensor_keeps_up_with_the_ticks_at_no_cost():
    chain, year = Chain(), 100 * 86400 * 365
    chain.step(packets(noise(2000)), time_ns(2000))
    chain.step([], time_ns(year))
    assert chain.sensor.complete_ns > time_ns(year - 10)
    chain.step([], END_OF_TIME_NS)
    assert chain.sensor.complete_ns == END_OF_TIME_NS


def test_the_dip_says_which_component_is_the_vertical():
    rows = noise(6000) + quake(6000, 3000, 3300)
    one, two, three = (ChannelId("XX", "A", "", f"HH{digit}") for digit in "123")
    turned = Chain({one: -90, two: 0, three: 0}).play(packets(rows, channels=[one, three, two]))
    usual = Chain().play(packets(rows))
    assert [(o.time_ns, o.s_lean, o.first_motion) for o in turned.onsets] == [
        (o.time_ns, o.s_lean, o.first_motion) for o in usual.onsets
    ]


@cache
def troubled():
    """Quakes among gaps, a dropout, a spike and components that come and go; and what it gives in one piece."""
    rows = noise(20_000, 3, OFFSET) + quake(20_000, 1500, 1800) + quake(20_000, 3900, 4050, 8)
    rows = np.rint(rows + quake(20_000, 16_000, 16_400) + wave(20_000, 18_000, 10, period=50))
    rows[0, 2500:2600], rows[1, 3000:3005], rows[2, 3400] = 0, np.nan, 0
    whole = [
        *packets(rows[:1], spans=[(0, 4100), (4101, 6000), (14_000, 20_000)]),
        *packets(rows[1:], spans=[(700, 5000), (13_000, 19_000)], channels=[N, E]),
    ]
    return whole, Chain().play(whole)


@given(st.lists(st.integers(0, 20_000), max_size=25), st.lists(st.floats(-10, 20_010), max_size=25))
def test_any_cuts_and_ticks_give_the_same_reports(cuts, ticks):
    whole, expected = troubled()
    chain = Chain().play(cut(whole, [time_ns(each) for each in cuts]), map(time_ns, ticks))
    assert len(clear_indices(expected)) >= 7
    assert (chain.onsets, chain.summaries) == (expected.onsets, expected.summaries)


@pytest.mark.parametrize("step", [7, 512])
def test_small_packets_give_the_same_reports(step):
    whole, expected = troubled()
    ticks_ns = [time_ns(each) for each in [*range(1400, 4400, step), *range(4400, 20_000, 512)]]
    chain = Chain().play(cut(whole, ticks_ns), ticks_ns)
    assert (chain.onsets, chain.summaries) == (expected.onsets, expected.summaries)


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 30_000), st.integers(1, 4000)), min_size=1, max_size=6))
def test_scraps_of_data_give_sound_onsets_whatever_the_ticks(scraps):
    rows = noise(34_000, 4) + sum(wave(34_000, start + length // 2, 20) for _, start, length in scraps)
    whole = [
        Packet(CHANNELS[row], time_ns(start), 100.0, rows[row, start : start + length]) for row, start, length in scraps
    ]
    at_once, ticked = Chain().play(whole), Chain().play(whole, map(time_ns, range(0, 34_000, 1000)))
    assert ticked.onsets == at_once.onsets
    for each in at_once.onsets:
        assert np.isfinite([each.strength, each.s_lean, each.first_motion, each.crowding]).all()
        assert all(0 < value < np.inf for value in (each.sigma_s, each.amplitude, each.frequency_hz))


def test_a_long_gap_restarts_the_picker_whatever_the_ticks():
    rows = noise(20_000)
    whole = [*packets(rows, spans=[(0, 2000)], channels=[N]), *packets(rows, spans=[(8000, 20_000)], channels=[E])]
    assert Chain().play(whole).onsets == Chain().play(whole, map(time_ns, range(0, 20_000, 500))).onsets


@pytest.mark.parametrize(("rate_hz", "memory"), [(100.0, 12_288), (1000.0, 49_152)])
def test_a_restart_that_reads_enough_again_gives_the_same_onsets(rate_hz, memory):
    warm = 3333 + memory + memory // 4
    count = warm + 15_000
    rows = noise(count, 5, OFFSET) + quake(count, warm + 500, warm + 800) + quake(count, 3000, 3400)
    unbroken, restarted = (
        [each for each in Chain().play(packets(rows, rate_hz, [(start, count)])).onsets if each.time_ns >= since_ns]
        for start, since_ns in [(0, time_ns(warm, rate_hz)), (3333, time_ns(warm, rate_hz))]
    )
    assert len(unbroken) > 5
    assert restarted == unbroken
