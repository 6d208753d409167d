from types import SimpleNamespace

import pytest

from pipeline.simulation.scoring import compare
from pipeline.simulation.truth import Tolerance, Truth


def true(time_s, x_km=0.0, visible=True):
    return SimpleNamespace(time_ns=round(time_s * 1e9), x_km=x_km, y_km=0.0, depth_km=2.0, visible=visible)


def score(truth, found):
    return compare(Truth(tuple(truth), Tolerance(0.5, 1.0)), (SimpleNamespace(origin=true(*each)) for each in found))


def test_shares_and_error():
    truth = [true(10), true(20), true(30, visible=False), true(40, visible=False), true(50), true(60)]
    # Found; reported twice; a weak one; too far; too late.
    result = score(truth, [(10.1, 0.1), (20, 0.2), (20.2, 0.2), (30, 0.6), (50, 1.5), (60.6, 0)])
    assert (result.found_share, result.false_share) == (0.5, 0.5)
    assert result.median_error_km == pytest.approx(0.2)
    assert result.lines() == [
        "Visible events found: 2 of 4 (50.0%), and 1 weaker",
        "False events: 3 of 6 (50.0%)",
        "Median hypocentre error: 200 m",
    ]


def test_overlapping_events_are_paired_by_place_too():
    result = score([true(10, 0), true(10.1, 0.8)], [(10.0, 0.8), (10.1, 0)])
    assert [match.error_km for match in result.matches] == [0, 0]


def test_nothing_to_find():
    assert score([], []).lines() == ["Visible events found: 0 of 0, and 0 weaker", "False events: 0 of 0 (0.0%)"]
    assert score([], [(1, 0)]).false_share == 1
