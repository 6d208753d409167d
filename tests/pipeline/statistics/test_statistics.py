import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace
from scipy.stats import linregress, norm

from benchmarks.simulated import run
from pipeline.records import Arrival, ChannelId, Ellipsoid, Event, Origin, Pick
from pipeline.sizes import Magnitude, Size, Spectra
from pipeline.statistics.counts import Counts
from pipeline.statistics.recurrence import RunningRecurrence
from pipeline.statistics.running import RunningStatistics
from pipeline.statistics.wadati import Pair, RunningWadati, phase_pairs

NUMBERS = ["latitude", "longitude", "depth_km", "x_km", "y_km", "rms_s", "time_error_s", "horizontal_error_km"]
NUMBERS += ["depth_error_km", "gap_deg", "secondary_gap_deg", "nearest_km"]
ORIGIN = Origin(
    time_ns=0,
    ellipsoid=Ellipsoid((1, 1, 1), (0, 90, 0), (0, 0, 90)),
    depth_resolved=True,
    grade="A",
    arrivals=(),
    **dict.fromkeys(NUMBERS, 0.0),
)


def event(time_ns, ml=None, md=None, mw=None, arrivals=()):
    size = Size(
        ml=Magnitude(kind="ML", value=ml),
        md=Magnitude(kind="Md", value=md),
        spectra=Spectra(mw=Magnitude(kind="Mw", value=mw)),
        preferred="Mw" if mw is not None else "ML" if ml is not None else "Md",
    )
    return Event(origin=replace(ORIGIN, time_ns=time_ns, arrivals=tuple(arrivals)), size=size)


def arrival(channel, phase, time_ns, weight=1.0):
    return Arrival(Pick(ChannelId(*channel.split(".")), phase, time_ns, weight=weight), 0, 1, 1, 0, 90)


def summed(events):
    running = RunningStatistics()
    for each in events:
        running.add(each)
    return running.result()


def detected(rng, count, b, half=0.0, width=0.2):
    """Gutenberg-Richter magnitudes, of which half are missed at `half` (Ogata and Katsura 1993)."""
    return half + rng.normal(-b * np.log(10) * width**2, width, count) + rng.exponential(np.log10(np.e) / b, count)


def recurrence(magnitudes):
    running = RunningRecurrence("ML")
    for time_ns, magnitude in enumerate(magnitudes):
        running.add(time_ns, float(magnitude))
    return running


@pytest.mark.parametrize(("b", "half"), [(0.8, 1.5), (1.0, 0.0), (1.2, -6.0)])
def test_a_thousand_events_give_b_within_a_tenth_and_an_honest_error(b, half):
    results = [recurrence(detected(np.random.default_rng(seed), 1000, b, half)).result() for seed in range(60)]
    for name in ("b", "b_positive"):
        misses = np.array([getattr(each, name).value - b for each in results])
        assert np.median(abs(misses)) < 0.1
        assert abs(misses.mean()) < 0.05
        assert misses.std() == pytest.approx(np.mean([getattr(each, name).error for each in results]), rel=0.3)
    assert np.mean([abs(each.b.value - b) < 0.1 for each in results]) >= 0.85
    assert np.median([norm.cdf(each.completeness.value, half, 0.2) for each in results]) > 0.9


def test_a_sharp_limit_is_found_from_above():
    result = recurrence(1 + np.random.default_rng(1).exponential(np.log10(np.e), 20_000)).result()
    assert 1.2 <= result.completeness.value <= 1.35
    assert (result.b.value, result.b_positive.value) == pytest.approx((1, 1), abs=0.03)


def test_b_positive_survives_a_completeness_that_moves():
    result = recurrence(detected(np.random.default_rng(2), 8000, 1, np.linspace(2, -2, 8000).clip(0), 0.1)).result()
    assert result.b.value < 0.85
    assert result.b_positive.value == pytest.approx(1, abs=0.06)


def test_intervals_show_a_change_that_the_cumulative_value_blurs():
    rng = np.random.default_rng(3)
    result = recurrence([*detected(rng, 2000, 1.4, width=0.05), *detected(rng, 2000, 0.7, width=0.05)]).result()
    full = result.intervals[:-1]
    assert np.median([each.b.value for each in full if each.end_ns < 2000]) == pytest.approx(1.4, abs=0.15)
    assert np.median([each.b.value for each in full if each.start_ns >= 2000]) == pytest.approx(0.7, abs=0.1)
    assert 0.75 < result.b.value < 1.1
    assert sum(each.b.count for each in result.intervals) == result.b.count


def test_memory_stops_growing():
    magnitudes = np.resize(detected(np.random.default_rng(4), 100, 1), 160_000)
    small, large = (len(pickle.dumps(recurrence(magnitudes[:count]))) for count in (40_000, 160_000))
    assert large < 1.1 * small


def test_types_of_magnitude_are_kept_apart_and_regressed_on_moment():
    rng = np.random.default_rng(5)
    mw = detected(rng, 3000, 1.2)
    ml = 1.5 * mw - 1 + rng.normal(0, 0.05, len(mw))
    result = summed(event(at, ml=ml[at], mw=mw[at] if at % 3 == 0 else None) for at in range(len(mw)))
    assert [each.kind for each in result.recurrences] == ["ML", "Mw", "Md"]
    assert [each.b.value for each in result.recurrences[:2]] == pytest.approx([0.8, 1.2], abs=0.1)
    line, scaling = linregress(ml[::3], 1.5 * mw[::3] + 9.1), result.scalings[0]
    found = (scaling.slope.value, scaling.slope.error, scaling.intercept.value, scaling.intercept.error)
    assert found == pytest.approx((line.slope, line.stderr, line.intercept, line.intercept_stderr))


@pytest.mark.parametrize("count", [0, 2])
def test_too_few_events_are_said_to_be(count):
    for _, _, figure in summed(event(at, 1.0, 1.0, 1.0) for at in range(count)).figures():
        assert (figure.value, figure.reason[:7]) == (None, "too few")


def test_identical_events_give_reasons_and_no_figures():
    for name, _, figure in summed([event(0, 1.0, 1.0, 1.0)] * 100).figures():
        assert name in ("completeness", "least_rise") or (figure.value is None and figure.reason)


@pytest.mark.parametrize("unit_ns", [10**4, 10**9])
def test_rate_and_s_minus_p_follow_the_scale_of_the_survey(unit_ns):
    def pair(at):
        return [arrival("X.A..Z", "P", 0), arrival("X.A..N", "S", unit_ns * (1 + at % 2 * 7))]

    result = summed(event(at * 100 * unit_ns, arrivals=pair(at)) for at in range(100))
    assert result.events_per_hour.value == pytest.approx(36e9 / unit_ns)
    assert all(each.events * 100 * unit_ns == each.end_ns - each.start_ns for each in result.by_time[:-1])
    assert len(result.by_time) > 5
    assert [(each.start_ns, each.events) for each in result.by_s_minus_p if each.events] == [
        (unit_ns, 50),
        (8 * unit_ns, 50),
    ]


@given(st.lists(st.integers(-(2**63), 2**63) | st.integers(0, 1000), min_size=1))
def test_every_value_is_counted_in_its_bin(values):
    counts = Counts(40)
    for value in values:
        counts.add(value)
    bins = counts.bins()
    assert len(bins) <= 40
    assert [each.events for each in bins] == [sum(each.start_ns <= at < each.end_ns for at in values) for each in bins]
    assert sum(each.events for each in bins) == len(values)


def test_phases_pair_within_a_level_of_a_borehole():
    picks = [("X.A..DPZ", "P", 1), ("X.A..GPZ", "P", 2), ("X.A..DP1", "S", 3), ("X.B..EHZ", "P", 4)]
    picks += [("X.B..HNE", "S", 5), ("X.C.1.Z", "P", 6), ("X.C.2.N", "S", 7), ("X.D..Z", "P", 8), ("X.D..N", "S", 9, 0)]
    assert phase_pairs(arrival(*each) for each in picks) == [(1, 3, 0), (4, 5, 0)]


@pytest.mark.parametrize(("p_error_s", "s_error_s", "wrong_share"), [(0.01, 0.04, 0.1), (0.08, 0.02, 0)])
def test_wadati_is_not_misled_by_bad_picks_or_a_wrong_model(p_error_s, s_error_s, wrong_share):
    rng, results = np.random.default_rng(6), []
    for _ in range(30):
        running = RunningWadati()
        for _ in range(150):
            travel_s = rng.uniform(1, 3, 10)
            wrong_s = (rng.random(10) < wrong_share) * rng.uniform(-0.5, 1.5, 10)
            p_s, s_s = rng.normal(travel_s, p_error_s), rng.normal(1.85 * travel_s + 0.05, s_error_s) + wrong_s
            p_ns, s_ns = (1_700_000_000 * 10**9 + (np.array([p_s, s_s]) * 1e9).astype(int)).tolist()
            running.add(list(map(Pair, p_ns, s_ns, p_s - 1.2 * travel_s)))
        results.append(running.result())
    misses = np.array([each.value - 1.85 for each in results])
    assert np.mean(abs(misses) < 0.02) >= 0.85
    assert abs(misses.mean()) < 0.008
    assert misses.std() == pytest.approx(np.mean([each.error for each in results]), rel=0.4)


def test_vp_vs_from_waveforms():
    _, events, _ = run("duration_s: 900, clusters: 0", 21)
    assert summed(events).vp_vs.value == pytest.approx(1.7, abs=0.02)
