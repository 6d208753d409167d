import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace
from obspy.imaging.beachball import aux_plane
from scipy.stats import binom

from pipeline.simulation.quakes import double_couple
from pipeline.sizes import Plane
from pipeline.source.double_couple import as_matrix, axes_of_plane, planes_of, tensor_of
from pipeline.source.mechanism import Polarity, composite, compression, solve
from pipeline.source.reversals import reversed_stations
from tests.pipeline.source.radiated import EXPLOSION, any_fault, kagan_deg, observe


@given(st.floats(0, 360), st.floats(0, 90), st.floats(-180, 180))
def test_both_planes_give_the_same_tensor(strike, dip, rake):
    for plane in planes_of(axes_of_plane(Plane(strike, dip, rake))):
        assert 0 <= plane.dip_deg <= 90
        assert as_matrix(tensor_of(axes_of_plane(plane))) == pytest.approx(double_couple(strike, dip, rake), abs=1e-7)


def test_the_other_plane_is_obspys():
    steeper, other = planes_of(axes_of_plane(Plane(30, 70, 50)))
    assert (steeper.strike_deg, steeper.dip_deg, steeper.rake_deg) == pytest.approx((30, 70, 50))
    assert (other.strike_deg, other.dip_deg, other.rake_deg) == pytest.approx(aux_plane(30, 70, 50))


def test_rotations_between_known_faults():
    assert kagan_deg(Plane(0, 90, 0), Plane(30, 90, 0)) == pytest.approx(30)
    assert kagan_deg(Plane(0, 90, 0), Plane(90, 90, 180)) == pytest.approx(0, abs=1e-5)
    assert kagan_deg(Plane(0, 45, 90), Plane(0, 45, -90)) == pytest.approx(90)


def test_a_thrust_has_its_axes():
    (found,), _ = solve(observe(np.random.default_rng(1), double_couple(0, 45, 90), 150, (0, 180))[0])
    assert found.quality == "A"
    assert found.tension.plunge_deg > 80
    assert found.pressure.azimuth_deg % 180 == pytest.approx(90, abs=8)


def test_ratios_sharpen_and_the_uncertainty_is_honest():
    random, errors, stated = np.random.default_rng(2), [], []
    for _ in range(60):
        plane, tensor = any_fault(random)
        polarities, amplitudes = observe(random, tensor, 20)
        found = solve(polarities)[0][0], solve(polarities, amplitudes)[0][0]
        errors.append([kagan_deg(plane, each.planes[0]) for each in found])
        stated.append([each.uncertainty_deg for each in found])
    alone, with_ratios = np.median(errors, axis=0)
    assert with_ratios < 8 < alone < 25
    assert np.less_equal(errors, stated).mean(axis=0).min() >= 0.8
    assert np.median(np.divide(errors, stated), axis=0).min() > 0.3


def misread(random, share, count):
    plane, tensor = any_fault(random)
    polarities = observe(random, tensor, count)[0]
    return plane, [
        replace(each, compression=-each.compression) if random.random() < share else each for each in polarities
    ]


@pytest.mark.parametrize("share", [0, 0.1, 0.2])
def test_the_uncertainty_holds_the_truth_however_many_are_misread(share):
    random, held = np.random.default_rng(8), []
    for _ in range(100):
        plane, polarities = misread(random, share, 40)
        found = solve(polarities)[0][0]
        held.append(kagan_deg(plane, found.planes[0]) <= found.uncertainty_deg)
    assert np.mean(held) >= 0.8


@pytest.mark.parametrize("count", [12, 30, 70])
def test_coin_tosses_get_grade_d(count):
    random = np.random.default_rng(9)
    found = [solve(misread(random, 0.5, count)[1])[0][0] for _ in range(50)]
    assert sum(each.quality != "D" for each in found) <= 1
    assert np.median([each.uncertainty_deg for each in found]) > 60


def test_ratios_that_are_only_scatter_are_left_out():
    random, used = np.random.default_rng(3), 0
    for _ in range(30):
        polarities, amplitudes = observe(random, any_fault(random)[1], 25)
        scatter = [
            replace(each, moment_n_m=random.lognormal(0, 0.5) * (3 if each.phase == "S" else 1)) for each in amplitudes
        ]
        used += solve(polarities, scatter)[0][0].ratios > 0
    assert used <= 2


def test_sure_first_motions_outvote_unsure_ones():
    sure = observe(np.random.default_rng(4), double_couple(40, 80, 10), 40)[0]
    unsure = [
        replace(each, station=f"{each.station}{n}", compression=-0.2 * each.compression) for each in sure for n in "ab"
    ]
    assert kagan_deg(solve(sure + unsure)[0][0].planes[0], Plane(40, 80, 10)) < 25


def test_an_ambiguous_event_has_alternatives_and_a_poor_grade():
    found, _ = solve(Polarity(f"S{i}", 45 * i, 170, 1 if i < 4 else -1) for i in range(8))
    level, _ = solve(Polarity(f"S{i}", 45 * i + 20, 90, 1) for i in range(8))
    assert len(found) > 1 or len(level) > 1
    for solutions in (found, level):
        assert solutions[0].quality in "CD"
        assert solutions[0].probability == max(each.probability for each in solutions)
        assert sum(each.probability for each in solutions) <= 1 + 1e-9


def test_a_composite_solves_what_no_event_does_alone():
    random = np.random.default_rng(5)
    events = [observe(random, double_couple(120, 50, -70), 5)[0] for _ in range(300)]
    assert solve(events[0]) == ((), "too few polarities: 5 of the 8 needed")
    assert kagan_deg(composite(events)[0][0].planes[0], Plane(120, 50, -70)) < 4


def test_a_ray_from_above_turns_the_sign():
    assert [compression(1.0, each) for each in (None, 30, 170)] == [1, 1, -1]
    assert -0.2 < compression(1.0, 92) < 0


@given(st.lists(st.tuples(st.floats(0, 360), st.floats(0, 180), st.sampled_from([-1, -0.3, 1])), min_size=8))
def test_any_rays_give_a_finite_solution(rays):
    found, _ = solve(Polarity(f"S{i}", *ray) for i, ray in enumerate(rays))
    assert 0 <= found[0].misfit <= 1
    assert 0 <= found[0].uncertainty_deg <= 120


def test_the_reversed_station_alone_is_named():
    random = np.random.default_rng(6)
    events = [solve(observe(random, any_fault(random)[1], 16, reversed_first=True)[0])[0] for _ in range(80)]
    (named,) = reversed_stations(iter([(), *events]))
    assert named.station == "S0"
    assert named.chance == pytest.approx(binom.sf(named.disagreeing - 1, named.judged, 1 / 3))
    assert reversed_stations(events[:4]) == []


def test_sound_stations_are_not_named_among_blasts():
    random = np.random.default_rng(7)
    sources = [EXPLOSION if i % 2 else any_fault(random)[1] for i in range(100)]
    assert reversed_stations(solve(observe(random, each, 12)[0])[0] for each in sources) == []
