import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipeline.picking.alone import SensorPicks
from pipeline.records import END_OF_TIME_NS, ChannelId, Onset
from tests.pipeline.picking.signals import START_NS, Z, index_of, noise, onsets_of, quake

OTHER = ChannelId("XX", "B", "", "HHZ")


def onset(time_s, strength, s_lean=-2.0, amplitude=100.0, shape="wave", channel=Z):
    return Onset(channel, START_NS + round(time_s * 1e9), 0.01, strength, s_lean, 0.8, amplitude, 10.0, shape)


@pytest.mark.parametrize(
    ("onsets", "expected"),
    [
        ([], []),
        ([onset(0, 6)], []),
        ([onset(0, 7)], [("P", 0)]),
        ([onset(0, 20, shape="spike")], []),
        ([onset(0, 7, 3)], [("S", 0)]),
        ([onset(0, 5), onset(2, 9, 3)], [("P", 0), ("S", 2)]),
        ([onset(0, 9), onset(1, 4, 2, 50), onset(2, 4, 2, 400)], [("P", 0), ("S", 2)]),
        ([onset(0, 9), onset(2, 4, 2, 10)], [("P", 0)]),
        ([onset(0, 9), onset(60, 4, 2)], [("P", 0)]),
        ([onset(0, 9), onset(2, 4, 2, channel=OTHER)], [("P", 0)]),
        ([onset(0, 9), onset(2, 5, 2), onset(5, 9), onset(7, 5, 2)], [("P", 0), ("S", 2), ("P", 5), ("S", 7)]),
    ],
)
def test_what_stands_alone(onsets, expected):
    picks = SensorPicks().feed(onsets, END_OF_TIME_NS)
    assert [(each.phase, (each.time_ns - START_NS) / 1e9) for each in picks] == expected
    assert all(each.first_motion == (0.8 if each.phase == "P" else 0) for each in picks)


@given(
    st.lists(
        st.builds(
            onset,
            st.integers(0, 1500).map(lambda tenths: tenths / 10),
            st.floats(2.8, 12),
            st.floats(-3, 3),
            st.floats(10, 1000),
            channel=st.sampled_from([Z, OTHER]),
        ),
        min_size=10,
        max_size=40,
        unique_by=lambda each: each.time_ns,
    ),
    st.lists(st.integers(0, 200), max_size=20),
    st.integers(0, 20),
)
def test_the_picks_are_the_same_however_the_onsets_are_fed(onsets, ticks_s, ahead_s):
    sorter, picks, waiting = SensorPicks(), [], onsets
    for complete_ns in [*(START_NS + each * 10**9 for each in sorted(ticks_s)), END_OF_TIME_NS]:
        due = [each for each in waiting if each.time_ns < complete_ns + ahead_s * 10**9 * (each.strength > 7)]
        picks += sorter.feed(due, complete_ns)
        waiting = [each for each in waiting if each not in due]
    expected = SensorPicks().feed(onsets[::-1], END_OF_TIME_NS)
    assert sorted(picks, key=lambda each: each.time_ns) == sorted(expected, key=lambda each: each.time_ns)


def test_quakes_give_a_p_and_an_s_each_and_noise_nothing():
    rows = noise(60_000) + quake(60_000, 10_000, 10_300, 10) + quake(60_000, 40_000, 40_150, 1000)
    picks = SensorPicks().feed(onsets_of(rows), END_OF_TIME_NS)
    assert [each.phase for each in picks] == ["P", "S", "P", "S"]
    assert [index_of(each) for each in picks] == pytest.approx([10_000, 10_300, 40_000, 40_150], abs=3)
