import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace
from pyproj import Geod
from scipy.optimize import least_squares
from scipy.special import fdtri

from pipeline.earth.frame import Frame
from pipeline.earth.model import Layer, VelocityModel
from pipeline.earth.rays import trace_rays
from pipeline.earth.stations import Network, Station
from pipeline.location.locator import Locator, Unlocatable
from pipeline.location.settings import LocatorSettings
from pipeline.location.uncertainty import gaps_deg, region_size
from pipeline.records import ChannelId, Pick

ORIGIN_NS = 1_700_000_000 * 10**9
UNIFORM = VelocityModel()
LAYERED = VelocityModel((Layer(0, 3.5, 2), Layer(1, 4.8, 2.8), Layer(3, 5.6, 3.2), Layer(8, 6.2, 3.6)))
GRADIENT = VelocityModel((Layer(0, 4, 2.3, 0.2, 0.12),))
GEOGRAPHIC, LOCAL = Frame(40, 10), Frame(local=True)


def network_at(places, frame=GEOGRAPHIC, **fields):
    rows = np.asarray(places, float).tolist()
    return Network(frame, tuple(Station("XX", f"S{i}", *row, **fields) for i, row in enumerate(rows)))


def field(seed=0, count=10, relief_km=0.5):
    rng = np.random.default_rng(seed)
    return np.c_[rng.uniform(-8, 8, (count, 2)), -rng.uniform(0, relief_km, count)]


def ring(count, radius_km):
    angles = 2 * np.pi * np.arange(count) / count
    return radius_km * np.c_[np.sin(angles), np.cos(angles), 0 * angles]


def picks_of(network, source, model=UNIFORM, phases="PS", noise_s=0.0, seed=0):
    places, rng, picks = network.positions_km, np.random.default_rng(seed), []
    for phase in phases:
        times = trace_rays(model, phase, np.hypot(*(places[:, :2] - source[:2]).T), source[2], places[:, 2]).time_s
        for station, time_s in zip(network.stations, times + noise_s * rng.normal(size=len(times)), strict=True):
            picks.append(Pick(ChannelId("XX", station.code), phase, ORIGIN_NS + round(time_s * 1e9)))
    return picks


def late(pick, by_s):
    return replace(pick, time_ns=pick.time_ns + round(by_s * 1e9))


def locate(network, picks, model=UNIFORM, start=None, **settings):
    return Locator(network, model, LocatorSettings(**settings)).locate(picks, start)


def place(origin):
    return origin.x_km, origin.y_km, origin.depth_km


def radius_squared(origin, source):
    """1 on the surface of the ellipsoid."""
    azimuth, plunge = np.radians(origin.ellipsoid.azimuths_deg), np.radians(origin.ellipsoid.plunges_deg)
    axes = np.c_[np.sin(azimuth) * np.cos(plunge), np.cos(azimuth) * np.cos(plunge), np.sin(plunge)]
    return np.sum((axes @ np.subtract(place(origin), source) / origin.ellipsoid.semi_axes_km) ** 2)


@given(st.integers(0, 10_000), st.sampled_from([UNIFORM, LAYERED, GRADIENT]))
def test_exact_picks_give_the_source(seed, model):
    network, source = network_at(field(seed)), np.random.default_rng(seed + 1).uniform([-9, -9, 0.2], [9, 9, 15])
    origin = locate(network, picks_of(network, source, model), model)
    assert place(origin) == pytest.approx(source, abs=1e-4)
    assert abs(origin.time_ns - ORIGIN_NS) < 20_000
    assert all(arrival.weight > 0 for arrival in origin.arrivals)


def test_ordinary_misfit_gives_weighted_least_squares():
    network, source = network_at(field()), (1, 2, 5)
    picks = picks_of(network, source, noise_s=0.05)
    picks = [replace(pick, weight=0.5) if i % 3 else pick for i, pick in enumerate(picks)]
    origin = locate(network, picks)
    weights = np.array([arrival.weight for arrival in origin.arrivals])
    times = np.array([pick.time_ns - ORIGIN_NS for pick in picks]) / 1e9

    def residuals(point):
        straight = np.linalg.norm(network.positions_km - point[:3], axis=1) / 5
        return times - point[3] - np.r_[straight, 1.7 * straight]

    best = least_squares(lambda point: weights * residuals(point), [*source, 0]).x
    assert place(origin) == pytest.approx(best[:3], abs=2e-3)
    assert [arrival.residual_s for arrival in origin.arrivals] == pytest.approx(residuals(best), abs=1e-3)
    assert origin.rms_s == pytest.approx(np.linalg.norm(weights * residuals(best)) / np.linalg.norm(weights), rel=1e-3)
    # None is doubted: each has its grade, halved for S, and a little less for a long path.
    paths = np.tile(np.linalg.norm(network.positions_km - best[:3], axis=1), 2)
    full = [pick.weight / (2 if pick.phase == "S" else 1) for pick in picks] / np.sqrt(
        0.6 + 0.4 * (paths / paths.mean()) ** 2
    )
    assert weights == pytest.approx(full / full.max(), rel=0.02)
    assert weights[1:3].max() < 0.65 * weights[0]


@pytest.mark.parametrize("start", [None, (2, 0, 3)])
@pytest.mark.parametrize("errors_s", [(0.5,), (0.6, 0.6, 0.6), (-3, 1, 60, -86_400)])
def test_wrong_picks_are_left_out(errors_s, start):
    network, source = network_at(field(count=12)), (1, 1, 5)
    picks, wrong = picks_of(network, source, LAYERED, noise_s=0.01), [2, 7, 13, 20][: len(errors_s)]
    for i, error_s in zip(wrong, errors_s, strict=True):
        picks[i] = late(picks[i], error_s)
    origin = locate(network, picks, LAYERED, start)
    assert math.dist(place(origin), source) < 0.12
    assert [i for i, arrival in enumerate(origin.arrivals) if arrival.weight == 0] == wrong
    assert [origin.arrivals[i].residual_s for i in wrong] == pytest.approx(errors_s, abs=0.05)


@pytest.mark.parametrize(
    ("count", "phases", "model", "stated", "path_error"),
    [
        (10, "PS", LAYERED, False, 0),
        (10, "PS", UNIFORM, True, 0),
        (10, "PS", UNIFORM, True, 0.02),
        (6, "P", UNIFORM, False, 0),
    ],
)
def test_ellipsoids_hold_the_truth_as_often_as_they_claim(count, phases, model, stated, path_error):
    rng, network, radii = np.random.default_rng(1), network_at(field(3, count)), []
    locator, freedom = Locator(network, model, LocatorSettings()), count * len(phases) - 4
    for _ in range(500):
        source, picks = rng.uniform([-4, -4, 2], [4, 4, 8]), []
        for pick in picks_of(network, source, model, phases):
            sigma_s = 0.01 * math.exp(0.6 * rng.normal()) if stated else {"P": 0.02, "S": 0.03}[pick.phase]
            error_s = math.hypot(sigma_s, path_error * (pick.time_ns - ORIGIN_NS) / 1e9) * rng.normal()
            picks.append(replace(late(pick, error_s), sigma_s=sigma_s if stated else None))
        radii.append(radius_squared(locator.locate(picks, (0, 0, 5)), source))
    assert 0.60 <= np.mean(np.array(radii) < 1) <= 0.76
    assert 0.90 <= np.mean(np.array(radii) < fdtri(3, freedom, 0.95) / fdtri(3, freedom, 0.68)) <= 0.98


@pytest.mark.parametrize("freedom", [1, 2, 7, 60, 5000])
def test_region_sizes_are_those_of_the_f_distribution(freedom):
    for dimensions in (1, 2, 3):
        for level in (0.68, 0.95):
            expected = dimensions * fdtri(dimensions, freedom, level)
            assert region_size(dimensions, freedom, level) == pytest.approx(expected, rel=1e-3)


@given(st.permutations(range(20)))
def test_the_order_of_picks_changes_only_the_order_of_arrivals(order):
    network = network_at(field())
    picks = picks_of(network, (1, 2, 4), noise_s=0.05)
    origin = locate(network, picks)
    assert locate(network, [picks[i] for i in order]) == replace(
        origin, arrivals=tuple(origin.arrivals[i] for i in order)
    )


@pytest.mark.parametrize("scale", [1e-3, 20])
def test_no_scale_is_built_in(scale):
    def solve(scale):
        network = network_at(scale * field(), LOCAL)
        picks = picks_of(network, scale * np.array([1, 2, 4]), noise_s=0.02 * scale)
        return locate(network, [late(picks[0], scale), *picks[1:]])

    origin, scaled = solve(1), solve(scale)
    assert np.array(place(scaled)) / scale == pytest.approx(place(origin), abs=1e-3)
    assert np.array(scaled.ellipsoid.semi_axes_km) / scale == pytest.approx(origin.ellipsoid.semi_axes_km, rel=1e-3)
    assert (scaled.grade, scaled.depth_resolved) == (origin.grade, True)


def test_what_an_origin_reports_of_its_geometry():
    network = network_at([(0, 3, 0), (4, 0, 0), (0, -5, 0), (-2, -2, 0), (0.001, 0.001, 7), (-6, 6, 0)], LOCAL)
    picks = picks_of(network, (0, 0, 3))
    picks = [replace(late(pick, 1), weight=0.0) if pick.channel.station == "S5" else pick for pick in picks]
    origin = locate(network, [Pick(ChannelId("XX", "NOWHERE"), "P", ORIGIN_NS), *picks])
    assert [arrival.pick for arrival in origin.arrivals] == picks
    assert [arrival.azimuth_deg for arrival in origin.arrivals[1:6]] == pytest.approx([90, 180, 225, 45, 315], abs=0.1)
    assert [origin.arrivals[i].takeoff_deg for i in (0, 4)] == pytest.approx([135, 0], abs=0.1)
    assert (origin.arrivals[5].weight, origin.arrivals[5].residual_s) == (0, pytest.approx(1))
    assert (origin.gap_deg, origin.secondary_gap_deg) == pytest.approx((135, 180), abs=0.1)
    assert (origin.nearest_km, origin.arrivals[1].distance_km) == pytest.approx((0.0014, 4), abs=1e-4)


def test_station_corrections_are_added_to_computed_times():
    plain = network_at(field())
    delays = np.random.default_rng(0).normal(0, 0.2, (2, 10))
    stations = [replace(s, p_correction_s=a, s_correction_s=b) for s, a, b in zip(plain.stations, *delays, strict=True)]
    picks = list(map(late, picks_of(plain, (1, 2, 4)), delays.ravel()))
    assert place(locate(Network(plain.frame, tuple(stations)), picks)) == pytest.approx((1, 2, 4), abs=1e-4)


def test_across_longitude_180_with_azimuths_from_true_north():
    sites = [(65 + north, (east + 360) % 360 - 180) for north in (-0.3, 0, 0.3) for east in (-0.8, -0.1, 0.6)]
    frame = Frame.around(*zip(*sites, strict=True))
    network = network_at([(*frame.to_km(*site), 0) for site in sites], frame)
    azimuths, _, metres = Geod(ellps="WGS84").inv([-179.5] * 9, [65.1] * 9, *np.array(sites).T[::-1])
    times_ns = [ORIGIN_NS + round(math.hypot(each / 1e3, 9) / 5 * 1e9) for each in metres]
    origin = locate(network, [Pick(ChannelId("XX", f"S{i}"), "P", time_ns) for i, time_ns in enumerate(times_ns)])
    assert (origin.latitude, origin.longitude) == pytest.approx((65.1, -179.5), abs=1e-4)
    assert [arrival.azimuth_deg for arrival in origin.arrivals] == pytest.approx(np.mod(azimuths, 360), abs=0.02)


CONE = np.array([(x, y, -3 + 0.3 * math.hypot(x, y)) for x, y, _ in [*ring(4, 2.5), *ring(7, 6)]])
MINE = field(1, 12, 1) * [0.1, 0.1, 0.2] + [0, 0, 1.5]
SAMPLE = np.random.default_rng(2).uniform(-0.007, 0.007, (12, 3))
WELLS = [(x, y, depth) for x, y, _ in ring(3, 0.5) for depth in (2.0, 2.1, 2.2)]


@pytest.mark.parametrize("given_start", [False, True])
@pytest.mark.parametrize(
    ("network", "source"),
    [
        pytest.param(network_at(CONE), (0.5, 0, -1), id="above sea level"),
        pytest.param(network_at(CONE), (0.2, 0, -2.8), id="under an unoccupied summit"),
        pytest.param(network_at(MINE), (0.1, 0.2, 0.8), id="above a mine's sensors"),
        pytest.param(network_at(MINE - [0, 0, 2], LOCAL), (0.1, 0.2, -1.2), id="the same in a local frame"),
        pytest.param(network_at(SAMPLE, LOCAL), (0.001, 0.002, -0.009), id="above a sample's sensors"),
        pytest.param(network_at(WELLS, burial_km=2.0), (0.1, 0, 1.2), id="above borehole sensors"),
        pytest.param(network_at(field() / 8), (25, -18, 6), id="far from a small array"),
    ],
)
def test_sources_in_awkward_places(network, source, given_start):
    size_km = np.linalg.norm(network.positions_km - source, axis=1).mean()
    start = tuple(network.positions_km.mean(axis=0) + np.array([0, 0, size_km / 2])) if given_start else None
    origin = locate(network, picks_of(network, source, noise_s=size_km * 1e-5), start=start)
    assert math.dist(place(origin), source) < 0.02 * size_km


@pytest.mark.parametrize("frame", [GEOGRAPHIC, LOCAL])
@pytest.mark.parametrize(("relief_km", "slope"), [(0, 0), (0.1, 0), (0, 0.3)])
def test_the_mirror_image_in_the_air_never_wins(frame, relief_km, slope):
    places = field(relief_km=relief_km)
    places[:, 2] -= slope * places[:, 0]
    network = network_at(places, frame)
    for seed in range(20):
        picks = picks_of(network, (-2, 1, 2.6), noise_s=0.02, seed=seed)
        assert locate(network, picks, start=(-2, 1, -1.5) if seed % 2 else None).depth_km == pytest.approx(2.6, abs=0.6)


def test_a_ring_with_p_alone_leaves_the_depth_unresolved():
    network = network_at(ring(8, 10))
    origin = locate(network, picks_of(network, (0, 0, 5), phases="P", noise_s=0.01))
    assert math.hypot(origin.x_km, origin.y_km) < 1
    assert not origin.depth_resolved
    assert origin.grade in "CD"
    with_s = locate(network, picks_of(network, (0, 0, 5), noise_s=0.01))
    assert (with_s.depth_resolved, with_s.grade) == (True, "B")  # no station is within a depth of it


@pytest.mark.parametrize("wobble_km", [0, 0.02])
def test_the_ellipsoid_holds_both_sides_of_a_line_of_stations(wobble_km):
    network = network_at([(x, wobble_km * (-1) ** x, 0) for x in range(-7, 8, 3)])
    for seed in range(5):
        origin = locate(network, picks_of(network, (1, 4, 3), noise_s=0.02, seed=seed))
        assert (origin.x_km, math.hypot(origin.y_km, origin.depth_km)) == pytest.approx((1, 5), abs=0.3)
        assert origin.horizontal_error_km > 2
        assert origin.grade in "CD"


def test_grades_fall_with_the_geometry():
    network = network_at([(0.5, 0.5, 0), *ring(7, 6)])
    inside, outside = (locate(network, picks_of(network, (x, 0, 4), noise_s=0.02)) for x in (0, 40))
    assert (inside.grade, outside.grade) == ("A", "C")
    bare = locate(network, picks_of(network, (0, 0, 4), phases="P")[:4])
    assert not bare.depth_resolved
    assert bare.horizontal_error_km > 0.1  # four picks always fit, which says nothing of their errors


def test_depth_limits_hold_and_are_reported():
    network = network_at(field())
    picks = picks_of(network, (1, 2, 5), noise_s=0.01)
    for limits in ({"max_depth_km": 4}, {"min_depth_km": 6}, {"min_depth_km": 3, "max_depth_km": 3}):
        origin = locate(network, picks, **limits)
        assert origin.depth_km == pytest.approx(next(iter(limits.values())), abs=1e-3)
        assert not origin.depth_resolved
    with pytest.raises(ValueError, match="min_depth_km"):
        LocatorSettings(min_depth_km=2, max_depth_km=1)


def test_repeating_a_pick_adds_no_certainty():
    network = network_at(field())
    picks = picks_of(network, (1, 2, 5), noise_s=0.02)
    once, twice = locate(network, picks), locate(network, 2 * picks)
    assert twice.ellipsoid.semi_axes_km == pytest.approx(once.ellipsoid.semi_axes_km, rel=0.01)


def test_too_few_picks_are_refused_with_the_count():
    network = network_at(field())
    picks = picks_of(network, (1, 2, 5))
    for few, count in [([], "0 usable"), (2 * picks[:3], "3 usable"), (picks[:2] + picks[10:12], "at 2 stations")]:
        with pytest.raises(Unlocatable, match=count):
            locate(network, few)


@pytest.mark.parametrize("places", [field(), ring(10, 5), [(0, 0, 1 + i / 10) for i in range(10)]])
@given(st.lists(st.tuples(st.integers(0, 9), st.sampled_from("PS"), st.integers(0, 3)), min_size=3), st.integers(0, 14))
def test_nonsense_gives_finite_numbers_or_a_refusal(places, rows, digits):
    picks = [Pick(ChannelId("XX", f"S{i}"), phase, tick * 10**digits) for i, phase, tick in rows]
    picks += [Pick(ChannelId("XX", f"S{i}"), "P", 0) for i in range(3)]
    try:
        origin = locate(network_at(places), picks, LAYERED)
    except Unlocatable:
        assert len({(pick.channel, pick.phase) for pick in picks}) < 4
    else:
        errors = origin.rms_s, origin.time_error_s, origin.horizontal_error_km, *origin.ellipsoid.semi_axes_km
        assert np.isfinite([origin.latitude, origin.longitude, origin.depth_km, *errors]).all()


def test_gaps_of_very_few_stations():
    assert gaps_deg([10]) == (360, 360)
    assert gaps_deg([350, 80]) == (270, 360)
