import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from pipeline.earth.model import Layer, VelocityModel
from pipeline.earth.rays import trace_rays
from pipeline.errors import InputError


def stack(*rows):
    return VelocityModel(tuple(Layer(top, vp, vp / 2, gradient, gradient / 2) for top, vp, gradient in rows))


def random_model(seed, gradients):
    """Six layers, some slower than the one above."""
    rng = np.random.default_rng(seed)
    tops = [0, *np.sort(rng.choice(np.arange(1.0, 10.0), 5, replace=False))]
    slopes = rng.uniform(-0.15, 0.5, 6) * rng.integers(0, 2, 6) * gradients
    slopes[-1] = abs(slopes[-1])
    return stack(*zip(tops, np.linspace(3.5, 6, 6) + rng.uniform(-1, 1, 6), slopes, strict=True))


def random_ends(seed, count=300):
    rng = np.random.default_rng(seed)
    return rng.uniform(0.1, 60, count), rng.uniform(-1, 12, count), rng.uniform(-1, 12, count)


def test_velocity_is_constant_above_the_model_and_takes_the_lower_side_of_an_interface():
    model = stack((0, 4, 0.1), (10, 6, 0))
    assert model.velocity_km_s("P", [-2, 0, 5, 10, 99]) == pytest.approx([4, 4, 4.5, 6, 6])
    assert model.velocity_km_s("S", 5) == pytest.approx(2.25)


def test_textbook_times():
    assert trace_rays(stack((0, 4, 0.1)), "P", 20, 5, 0).time_s == pytest.approx(4.81255, abs=1e-5)
    head = trace_rays(stack((0, 5, 0), (10, 6.5, 0)), "P", 80, 4, 0)
    assert head.time_s == pytest.approx(14.35240, abs=1e-5)
    assert head.takeoff_deg == pytest.approx(np.degrees(np.arcsin(5 / 6.5)))
    over_a_slow_layer = stack((0, 5, 0), (10, 4, 0))
    assert trace_rays(over_a_slow_layer, "P", 80, 4, 0).time_s == pytest.approx(16.01999, abs=1e-5)
    assert trace_rays(over_a_slow_layer, "S", 80, 4, 0).time_s == pytest.approx(2 * 16.01999, abs=2e-5)


def test_half_space_in_every_direction():
    rays = trace_rays(stack((0, 5, 0)), "P", [0, 0, 3, 3, 0], [4, -1, -2, 2, 1], [-1, 4, -2, -1, 1])
    assert rays.time_s == pytest.approx([1, 1, 0.6, 18**0.5 / 5, 0])
    assert rays.takeoff_deg == pytest.approx([180, 0, 90, 135, 90])


@pytest.mark.parametrize("tops", [[0], [0, 1, 2.5, 7, 20]])
@pytest.mark.parametrize("gradient", [1e-7, 0.1, 2])
def test_a_gradient_matches_its_closed_form_however_it_is_cut(tops, gradient):
    distance, source, receiver = np.meshgrid([0, 0.01, 3, 20, 300], [0, 1, 4, 30], [0, 4, 9])
    model = stack(*[(top, 4 + gradient * top, gradient) for top in tops])
    chord = np.hypot(distance, source - receiver)
    mean = np.sqrt((4 + gradient * source) * (4 + gradient * receiver))
    expected = 2 * np.arcsinh(gradient * chord / (2 * mean)) / gradient
    assert trace_rays(model, "P", distance, source, receiver).time_s == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_times_match_shortest_paths_through_a_graph(seed, gradients):
    """Moser (1991): every path of the graph is a real one, so it can be a little late but never early."""
    model, depths, columns = random_model(seed, gradients), np.arange(-1, 14.1, 0.25), 121
    model = stack(*model.profile("P"), (14.001, 3, 0))  # no ray may gain by leaving the graph
    fine = np.arange(-1, 14, 0.001) + 0.0005
    vertical_s = np.r_[0, np.cumsum(0.001 / model.velocity_km_s("P", fine))][::250]
    along = 1 / np.maximum(*(model.velocity_km_s("P", depths + side) for side in (-1e-9, 1e-9)))
    nodes, edges = np.arange(len(depths) * columns).reshape(-1, columns), []
    for down, right in [(d, r) for d in range(-6, 7) for r in range(13) if np.gcd(d, r) == 1 and (r or d > 0)]:
        rows = np.arange(max(0, -down), len(depths) - max(0, down))
        slowness = (vertical_s[rows + down] - vertical_s[rows]) / (0.25 * down) if down else along
        cost = np.repeat(slowness * 0.25 * np.hypot(down, right), columns - right)
        edges.append((cost, nodes[rows, : columns - right].ravel(), nodes[rows + down, right:].ravel()))
    cost, starts, ends = map(np.concatenate, zip(*edges, strict=True))
    graph = coo_array((cost, (starts, ends)), shape=(nodes.size, nodes.size)).tocsr()
    for row in (0, 4, 14, 24, 37):
        paths = dijkstra(graph, directed=False, indices=nodes[row, 0]).reshape(nodes.shape)
        times = trace_rays(model, "P", 0.25 * np.arange(columns), depths[row], depths[:, None]).time_s
        assert np.all(times <= paths + 1e-6)
        assert times == pytest.approx(paths, rel=0.012, abs=0.006)  # a tenth of the time across a cell


@given(st.integers(0, 10_000))
def test_gradients_in_a_stack_are_the_limit_of_thin_layers(seed):
    model, tops = random_model(seed, True), np.arange(0, 30, 0.125)
    thin = stack(*zip(tops, model.velocity_km_s("P", tops + 0.0625), 0 * tops, strict=True))
    ends = random_ends(seed, 100)
    assert trace_rays(model, "P", *ends).time_s == pytest.approx(trace_rays(thin, "P", *ends).time_s, rel=0.01)


@given(st.integers(0, 10_000), st.booleans())
def test_reciprocity_and_derivatives(seed, gradients):
    model, (distance, source, receiver), step = random_model(seed, gradients), random_ends(seed), 1e-6
    rays = trace_rays(model, "P", distance, source, receiver)
    assert trace_rays(model, "P", distance, receiver, source).time_s == pytest.approx(rays.time_s, rel=1e-9)
    farther = trace_rays(model, "P", distance + step, source, receiver).time_s
    deeper = trace_rays(model, "P", distance, source + step, receiver).time_s
    assert (farther - rays.time_s) / step == pytest.approx(rays.horizontal_s_km, abs=1e-4)
    assert (deeper - rays.time_s) / step == pytest.approx(rays.vertical_s_km, abs=1e-4)


@given(st.integers(0, 10_000), st.booleans())
def test_times_are_continuous_across_interfaces(seed, gradients):
    model = random_model(seed, gradients)
    tops = model.profile("P")[:, 0]
    distance, source, receiver = np.meshgrid([0, 0.5, 8, 70], tops, [-1, 3.3, *tops])
    rays = trace_rays(model, "P", distance, source, receiver)
    assert np.isfinite(rays).all()
    for nudge in (-1e-9, 1e-9):
        assert trace_rays(model, "P", distance, source + nudge, receiver).time_s == pytest.approx(rays.time_s, abs=1e-6)


@pytest.mark.parametrize("scale", [1e-4, 30])
def test_no_scale_is_built_in(scale):
    model, ends = random_model(1, True), random_ends(1)
    scaled = stack(*(model.profile("P") * [scale, 1, 1 / scale]))
    times = trace_rays(scaled, "P", *(scale * each for each in ends)).time_s
    assert times == pytest.approx(scale * trace_rays(model, "P", *ends).time_s, rel=1e-8)


def test_a_velocity_that_falls_for_ever_is_refused():
    with pytest.raises(InputError, match="last layer"):
        trace_rays(stack((0, 5, -0.1)), "P", 1, 1, 0)
