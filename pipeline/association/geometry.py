"""Stations and a travel-time table in the form that the compiled searches read."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipeline.association.scales import Scales
from pipeline.compiled import borrowing, inlined
from pipeline.earth.model import VelocityModel
from pipeline.earth.rays import trace_rays
from pipeline.earth.stations import Network
from pipeline.records import NS_PER_S, PHASES, Floats, Ints

TABLE_NODES = 48
"""In depth and in distance, spaced by squares: rays bend most near the surface and near the station."""
MOST_LEVELS = 32
"""Of sensor depth. The table holds mean slowness along the straight line, which changes little between levels."""
HALO_NEIGHBOUR, LEAST_HALO = 3, 0.1
"""A station's halo reaches to its third neighbour, and at least over this share of the aperture."""
SURFACE_SHARE = 0.1
"""Hypocentres are this much as likely at the top of the volume as far below it."""
S_ERROR_RATIO = 1.3
"""S velocities are less well known than P, also as a share of the travel time."""
CORRECTION, HALO = 3, 5
"""Columns of `Geometry.stations`, after x, y and depth. P's correction is followed by S's."""


class Geometry(NamedTuple):
    stations: Floats
    levels: Ints  # [station]: its level of the table
    slowness: NDArray[np.float32]  # [level, depth, distance, phase]
    volume: Floats  # the low and high corners of the search
    reach_km: float  # the table's last distance
    aperture_km: float
    spacing_km: float
    crossing_s: float
    window_s: float
    slowest_s_km: float  # of S at the sensors
    floor_s: float  # even the nearest station errs by a share of this time: the ground under it is not in the model


def build_geometry(network: Network, model: VelocityModel, scales: Scales) -> Geometry:
    positions, low, high = network.positions_km, np.array(scales.low_km), np.array(scales.high_km)
    receivers = np.unique(positions[:, 2])
    if len(receivers) > MOST_LEVELS:
        receivers = np.linspace(receivers[0], receivers[-1], MOST_LEVELS)
    reach_km = float(np.hypot(*(high - low)[:2])) + scales.spacing_km
    nodes = np.linspace(0, 1, TABLE_NODES) ** 2
    distances = np.maximum(reach_km * nodes, 1e-6 * reach_km)[None, None, :]
    depths, sensors = (low[2] + (high[2] - low[2]) * nodes)[None, :, None], receivers[:, None, None]
    times = np.stack([trace_rays(model, phase, distances, depths, sensors).time_s for phase in PHASES], axis=-1)
    neighbour = min(HALO_NEIGHBOUR, len(positions) - 1)
    halos_km = [np.sort(np.linalg.norm(positions - row, axis=1))[neighbour] for row in positions]
    vp, vs = (float(model.velocity_km_s(phase, np.median(positions[:, 2]))) for phase in PHASES)
    return Geometry(
        stations=np.column_stack(
            [positions, network.corrections_s, np.maximum(halos_km, LEAST_HALO * scales.aperture_km)]
        ),
        levels=np.abs(positions[:, 2, None] - receivers).argmin(axis=1),
        slowness=np.ascontiguousarray(times / np.hypot(distances, depths - sensors)[..., None], np.float32),
        volume=np.array([low, high]),
        reach_km=reach_km,
        aperture_km=scales.aperture_km,
        spacing_km=scales.spacing_km,
        crossing_s=scales.crossing_s,
        window_s=scales.window_ns / NS_PER_S,
        slowest_s_km=1 / vs,
        floor_s=scales.spacing_km / vp,
    )


@inlined
def depth_node(volume: Floats, depth_km: float) -> float:
    share = (depth_km - volume[0, 2]) / (volume[1, 2] - volume[0, 2])
    return float(np.sqrt(min(max(share, 0.0), 0.999999)) * (TABLE_NODES - 1))


@inlined
def distance_node(reach_km: float, distance_km: float) -> float:
    return float(np.sqrt(min(distance_km / reach_km, 0.999999)) * (TABLE_NODES - 1))


@borrowing
def mean_slowness(
    table: NDArray[np.float32], level: int, down: float, across: float, phase: int
) -> tuple[float, float, float]:
    """Travel time per km of straight line, between the nodes of depth and distance; and its change per node of each."""
    # Unsigned, which spares the test for an index from the end.
    own, i, j, k, one = np.uint32(level), np.uint32(down), np.uint32(across), np.uint32(phase), np.uint32(1)
    upper, lower = table[own, i, j, k], table[own, i + one, j, k]
    above, below = table[own, i, j + one, k] - upper, table[own, i + one, j + one, k] - lower
    per_down = lower - upper + (across - j) * (below - above)
    return upper + (across - j) * above + (down - i) * per_down, per_down, above + (down - i) * (below - above)


@inlined
def prior_density(halo_km: float, path_km: float) -> float:
    """Hypocentres per km³, by one station; the prior is the mean over all.

    Networks are built around their targets, densest where it matters, so each station has a Cauchy halo.
    """
    return 2 * halo_km / (np.pi * (halo_km * halo_km + path_km * path_km)) ** 2


@inlined
def cover(below_top_km: float, spacing_km: float) -> float:
    """A factor on that density. Shallow rock holds little stress, and a shallow source fits chance too well."""
    return (below_top_km + SURFACE_SHARE * spacing_km) / (below_top_km + spacing_km)
