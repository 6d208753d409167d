import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipeline.association.chance import DAY_S, Odds
from tests.pipeline.association.scenes import background, catalogue

FLOOR, PER_DAY, NONE = -2.0, 2000, np.empty(0)


def chance(days, slope=0.7, seed=0):
    return FLOOR + np.random.default_rng(seed).exponential(1 / slope, round(days * PER_DAY))


@pytest.mark.parametrize("slope", [0.4, 0.7, 1.0])
def test_the_rate_of_an_exponential_background_is_counted_and_extrapolated(slope):
    slid = [Odds(chance(2, slope, seed), 2 * DAY_S, NONE, DAY_S, FLOOR) for seed in range(25)]
    for true, factor in [(500, 1.05), (20, 1.2), (1, 1.6), (0.1, 2.5)]:
        evidence = FLOOR + math.log(PER_DAY / true) / slope
        assert true / factor < np.median([each.false_per_day(evidence) for each in slid]) < true * factor


def test_share_and_probability_follow_a_known_mixture():
    real = np.random.default_rng(1).uniform(FLOOR, 98, 2000)  # 20 a day for each unit of evidence
    odds = Odds(chance(10), 10 * DAY_S, np.r_[chance(1, seed=2), real], DAY_S, FLOOR)
    for evidence in (0, 3, 6, 9):
        false = PER_DAY * math.exp(-0.7 * (evidence - FLOOR))
        assert odds.false_share(evidence) == pytest.approx(false / (false + 20 * (98 - evidence)), rel=0.5)
    assert odds.probability(0) < 0.2
    assert 0.35 < odds.probability(FLOOR + math.log(0.7 * PER_DAY / 20) / 0.7) < 0.75  # where both are as common
    assert odds.probability(12) > 0.98


def test_a_lone_candidate_is_no_crowd():
    assert Odds(NONE, 80.0, np.array([12.0]), 10.0, FLOOR).false_share(12.0) == 1


EVIDENCE = st.floats(FLOOR, 5000)


@given(st.lists(EVIDENCE, max_size=40), st.lists(EVIDENCE, max_size=10), EVIDENCE, EVIDENCE, st.floats(1e-3, 1e6))
def test_more_evidence_is_never_more_common(slid, candidates, one, other, live_s):
    odds = Odds(np.array(slid), 8 * live_s, np.array(candidates), live_s, FLOOR)
    assert 0 <= odds.false_per_day(max(one, other)) <= odds.false_per_day(min(one, other)) < math.inf
    assert 0 <= odds.false_share(one) <= 1
    assert 0 <= odds.probability(one) <= 1


def test_stated_rates_agree_with_a_count_among_random_onsets():
    events, _ = catalogue(background(0, 3600, per_s=0.3), false_per_day=1e6)
    stated = max(each.false_per_day for each in events) / 24  # for all down to the weakest, in this hour
    assert stated / 3 < len(events) < stated * 3
    assert np.median([each.probability for each in events]) < 0.5
