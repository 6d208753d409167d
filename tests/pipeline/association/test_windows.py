from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.records import END_OF_TIME_NS
from tests.pipeline.association.scenes import (
    NETWORK,
    SOURCE,
    START_NS,
    arrivals,
    assert_found,
    background,
    catalogue,
    cataloguer,
    ns,
    onset,
    travel_s,
)

TIMES_S = [20, 21.5, 99, 160, 230]


@cache
def seam_s():
    window_ns = cataloguer().window_ns
    return ((START_NS // window_ns + 2) * window_ns - START_NS) / 1e9


def first_arrival_s(source):
    return min(travel_s(station, source, "P") for station in NETWORK.stations)


@settings(max_examples=25)
@given(
    st.floats(-6, 6) | st.floats(-0.03, 0.03),
    st.sampled_from([SOURCE, (-9.0, 6.0, 8.0)]),
    st.integers(0, 1000),
)
def test_an_event_on_a_seam_comes_exactly_once(offset_s, source, seed):
    time_s = seam_s() + offset_s - first_arrival_s(source)
    reports = [*background(seam_s() - 30, seam_s() + 30, seed=seed), *arrivals(time_s, source)]
    assert_found(catalogue(reports)[0], [(time_s, source)], 1.0)


@pytest.mark.parametrize("offset_ns", [-1, 0, 1])
def test_an_event_and_a_spike_exactly_on_a_seam_come_once(offset_ns):
    quiet, at_s = background(seam_s() - 30, seam_s() + 30), seam_s() + offset_ns / 1e9
    assert len(catalogue(quiet + arrivals(at_s - first_arrival_s(SOURCE), error_s=0))[0]) == 1
    spikes = [onset(each, at_s + (i % 3 - 1) * 0.002, shape="spike") for i, each in enumerate(NETWORK.stations)]
    assert [each.kind for each in catalogue(quiet + spikes)[1]] == ["spike"]


@cache
def busy():
    reports = [*background(0, 260), *(each for time_s in TIMES_S for each in arrivals(time_s))]
    reports += [onset(each, 130, shape="spike") for each in NETWORK.stations]
    own = cataloguer()
    own.add(reports)
    return reports, list(own.advance(END_OF_TIME_NS))


def test_windows_follow_one_another_and_hold_every_event():
    _, findings = busy()
    assert [each.start_ns for each in findings[1:]] == [each.end_ns for each in findings[:-1]]
    assert_found([event for each in findings for event in each.events], [(time_s, SOURCE) for time_s in TIMES_S])


@settings(max_examples=5)
@given(st.lists(st.tuples(st.floats(0, 270), st.booleans()), min_size=2, max_size=8), st.integers(0, 1000))
def test_order_batching_and_previews_change_nothing(steps, seed):
    (reports, expected), rng = busy(), np.random.default_rng(seed)
    waiting, own, findings = [reports[i] for i in rng.permutation(len(reports))], cataloguer(), []
    for complete_ns, preview in [
        *((ns(time_s), preview) for time_s, preview in sorted(steps)),
        (END_OF_TIME_NS, False),
    ]:
        due = [each.time_ns < complete_ns or rng.random() < 0.1 for each in waiting]
        own.add(each for each, now in zip(waiting, due, strict=True) if now)
        waiting = [each for each, now in zip(waiting, due, strict=True) if not now]
        if preview:
            own.preview(complete_ns)
        findings += own.advance(complete_ns)
    assert findings == expected


def test_a_preview_shows_an_event_before_its_window_is_final():
    own, time_s = cataloguer(), seam_s() + 5
    assert own.preview(ns(0)) == []
    own.add([*background(0, time_s + 5), *arrivals(time_s)])
    assert not any(each.events for each in own.advance(ns(time_s + 5)))
    assert_found(own.preview(ns(time_s + 5)), [(time_s, SOURCE)])


def test_hints_make_a_preview_and_count_once_and_never_for_a_final_event():
    own, time_s = cataloguer(), seam_s() + 5
    own.add(background(0, time_s + 5))
    list(own.advance(ns(time_s)))
    (hinted,) = own.preview(ns(time_s + 5), [*arrivals(time_s), *arrivals(time_s + 0.01)])
    assert_found([hinted], [(time_s, SOURCE)])
    assert len(hinted.origin.arrivals) == 20
    assert not any(each.events for each in own.advance(END_OF_TIME_NS))


def test_a_resumed_run_tells_the_same_and_old_windows_are_let_go():
    unbroken = cataloguer(window_s=1)  # the shortest that the network allows
    window_s, memory_s = unbroken.window_ns / 1e9, unbroken.memory_ns / 1e9
    end_s = memory_s + 20 * window_s
    times_s = np.arange(5, end_s - 10, 3.7 * window_s)
    reports = [*background(0, end_s), *(each for time_s in times_s for each in arrivals(time_s))]
    unbroken.add(reports)
    findings = list(unbroken.advance(END_OF_TIME_NS))
    assert_found([event for each in findings for event in each.events], [(time_s, SOURCE) for time_s in times_s])
    assert len(unbroken._ledger.windows(0)) <= memory_s / window_s + 2

    resume_ns = findings[-10].end_ns
    resumed = cataloguer(resume_ns=resume_ns, window_s=1)
    resumed.add(each for each in reports if each.time_ns >= resume_ns - resumed.memory_ns)
    assert list(resumed.advance(END_OF_TIME_NS)) == findings[-9:]
