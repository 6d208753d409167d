import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipeline.source.amplitudes import SourceAmplitude
from pipeline.source.double_couple import as_matrix
from pipeline.source.mechanism import solve
from pipeline.source.tensor import invert_tensor, split
from tests.pipeline.source.radiated import EXPLOSION, MOMENT_N_M, any_fault, kagan_deg, observe


def invert(*arguments, **keywords):
    polarities, amplitudes = observe(*arguments, **keywords)
    return invert_tensor(amplitudes, solve(polarities, amplitudes)[0])


def test_pure_sources_split_whole():
    tensors = np.array([[1, 1, 1, 0, 0, 0], [-1, -1, -1, 0, 0, 0], [2, -1, -1, 0, 0, 0], [0, 0, 0, 1, 0, 0]], float)
    assert split(tensors) == pytest.approx(np.array([[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, 0, 1]]))


def test_an_opening_crack_is_recovered():
    crack = np.diag([3.0, 1, 1]) / np.sqrt(5.5)
    found, _ = invert(np.random.default_rng(0), crack, 80, (0, 180))
    assert as_matrix(np.array(found.tensor_n_m)) / MOMENT_N_M == pytest.approx(crack, abs=0.15)
    assert found.moment_n_m == pytest.approx(MOMENT_N_M, rel=0.15)
    assert (found.isotropic, found.clvd) == pytest.approx((5 / 9, 4 / 9), abs=0.1)


def test_shear_and_volume_are_told_apart_despite_sites_and_a_reversed_station():
    random = np.random.default_rng(1)
    for _ in range(10):
        plane, tensor = any_fault(random)
        shear, blast, collapse = (
            invert(random, each, 30, reversed_first=True)[0] for each in (tensor, EXPLOSION, -EXPLOSION)
        )
        assert abs(shear.isotropic) < 0.15
        assert kagan_deg(plane, shear.planes[0]) < 15
        assert blast.isotropic > 0.7
        assert collapse.isotropic < -0.7


@pytest.mark.parametrize("takeoffs_deg", [(165, 180), (89, 91)])
def test_rays_in_a_cone_or_a_plane_give_a_reason(takeoffs_deg):
    random = np.random.default_rng(2)
    for _ in range(10):
        found, reason = invert(random, any_fault(random)[1], 20, takeoffs_deg)
        assert found is None
        assert "do not resolve" in reason


def test_too_few_amplitudes_give_a_reason():
    assert invert_tensor([], ()) == (None, "too few signed P amplitudes: 0 of the 6 needed")


@given(
    st.lists(st.tuples(st.floats(0, 360), st.floats(0, 180), st.floats(-1e15, 1e15), st.floats(0, 1e15)), min_size=6)
)
def test_any_amplitudes_give_a_tensor_or_a_reason(stations):
    amplitudes = [
        SourceAmplitude(f"S{i}", phase, azimuth, takeoff, round(moment, 3), 0.1)
        for i, (azimuth, takeoff, *moments) in enumerate(stations)
        for phase, moment in zip("PS", moments, strict=True)
    ]
    found, reason = invert_tensor(amplitudes, ())
    assert bool(reason) == (found is None)
    assert found is None or abs(found.isotropic) + abs(found.clvd) + found.double_couple == pytest.approx(1)


def test_the_clvd_error_is_the_scatter_of_pure_shear():
    random = np.random.default_rng(3)
    tensors = [invert(random, any_fault(random)[1], 20)[0] for _ in range(60)]
    sigmas = np.array([each.clvd / each.clvd_error for each in tensors if each])
    assert len(sigmas) >= 40
    assert 0.5 < np.sqrt(np.mean(sigmas**2)) < 1.5
