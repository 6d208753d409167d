import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.source import brune
from pipeline.source.fitting import Curve, fit_curves

FIGURE_5 = [  # McEvilly and Majer: km, Hz, µm·s, dyn·cm, cm, bar, cm
    ("P", 10.347, 10.156, 0.99201, 4.194e20, 18332, 29.782, 1.7664),
    ("P", 10.049, 18.748, 0.27220, 1.116e20, 9929.6, 49.916, 1.6037),
    ("P", 10.156, 20.312, 0.26136, None, 9166.4, 61.568, 1.8259),
    ("P", 9.4544, 15.624, 0.80671, 3.112e20, 11916, 80.512, 3.1040),
    ("S", 10.049, 14.062, 1.0059, 8.3984e19, 7788, 77.796, 1.9604),
    ("S", 10.156, 14.452, 0.98302, 8.3024e19, 7577.6, 83.400, 2.0468),
]
HZ = 35 * 2 ** (-np.arange(18) / 3)


def in_cgs(phase, distance_km, corner_hz, plateau_um_s):
    vs = 5000 / 1.7
    velocity = 5000 if phase == "P" else vs
    moment = brune.moment_n_m(1e-6 * plateau_um_s, 1000 * distance_km, velocity, 2600)
    radius = brune.radius_m(corner_hz, velocity, 2.34)
    stress, slip = brune.stress_drop_pa(moment, radius), brune.slip_m(moment, radius, vs, 2600)
    return 1e7 * moment, 100 * radius, stress / 1e5, 100 * slip


@pytest.mark.parametrize("row", FIGURE_5)
def test_figure_5_of_the_first_asp(row):
    for found, printed in zip(in_cgs(*row[:4]), row[4:], strict=True):
        assert printed is None or found == pytest.approx(printed, rel=0.003)


def test_the_means_of_figure_5():
    means = np.mean([in_cgs(*row[:4]) for row in FIGURE_5[:4]], axis=0)
    assert means == pytest.approx([2.376e20, 12336, 55.444, 2.0750], rel=0.003)


def test_sharmas_stress_drops():
    """Rows 3 to 17 of Table 6.6 in Sharma (1992)."""
    moments = [34.66, 22.84, 15.26, 2.55, 10.07, 7.29, 0.63, 3.73, 4.18, 4.79, 6.81, 53.32, 0.40, 0.36, 0.07]
    radii_m = [424.4, 373, 477, 493.5, 477, 498.6, 437, 521, 509.3, 521.8, 477, 477, 347.2, 402.0, 395.4]
    bars = [19.83, 19.25, 6.15, 0.92, 4.05, 2.57, 0.33, 1.15, 1.38, 1.47, 2.74, 21.49, 0.41, 0.24, 0.049]
    found = [brune.stress_drop_pa(1e13 * moment, radius) / 1e5 for moment, radius in zip(moments, radii_m, strict=True)]
    assert found == pytest.approx(bars, rel=0.02)


def test_energy_is_the_flux_through_a_sphere_and_the_width_is_the_pulses():
    moment, corner_hz, vs, density, distance = 1e13, 5.0, 3000.0, 2700.0, 1e4
    times, turn = np.linspace(0, 2, 200_001), math.tau * corner_hz
    pulse = moment / (4 * math.pi * density * vs**3 * distance) * turn**2 * times * np.exp(-turn * times)
    flux = density * vs * (np.diff(pulse) ** 2).sum() / times[1]
    energy = 4 * math.pi * distance**2 * 0.4 * flux
    assert brune.energy_j("S", moment, corner_hz, 2, vs, density) == pytest.approx(energy, rel=0.01)
    assert brune.pulse_width_s(corner_hz) == pytest.approx((pulse > pulse.max() / 2).sum() * times[1], rel=0.01)


def curves(corner_hz, q, scale=1.0, falloff=2.0, hz=HZ):
    return [
        Curve(
            hz * scale,
            np.log10(1e-7 / travel_s * np.exp(-np.pi * hz * travel_s / q) / (1 + (hz / corner_hz) ** falloff)),
            np.ones(len(hz)),
            travel_s / scale,
        )
        for travel_s in np.linspace(1, 4, 10)
    ]


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.floats(2, 12), st.floats(60, 300), st.sampled_from([1.0, 500.0]))
def test_corner_plateau_and_attenuation_come_apart_at_any_scale(corner_hz, q, scale):
    fit = fit_curves(curves(corner_hz, q, scale), 2.0, None)
    assert (fit.corner.hz, fit.corner.bound) == (pytest.approx(corner_hz * scale, rel=0.08), "")
    last = fit.stations[-1]
    assert last.log_plateau == pytest.approx(math.log10(1e-7 / 4), abs=0.03)
    assert last.t_star_s * scale == pytest.approx(4 / q, abs=0.002)
    assert (last.falloff, last.excess) == pytest.approx((2, 1), abs=0.15)


def test_a_corner_beyond_the_band_is_a_true_bound():
    high, low = (fit_curves(curves(corner_hz, 100), 2.0, None).corner for corner_hz in (100, 0.3))
    assert (high.bound, low.bound) == ("above", "below")
    assert high.hz <= 35
    assert 0.3 < low.hz < 1


def test_a_known_q_resolves_a_higher_corner():
    assert fit_curves(curves(24, 100), 2.0, None).corner.bound == "above"
    known = fit_curves(curves(24, 100), 2.0, 100).corner
    assert (known.hz, known.bound) == (pytest.approx(24, rel=0.05), "")
