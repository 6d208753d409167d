"""Point sources, and the rays that carry their far field to each site. Vectors are north, east, down."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from pipeline.earth.model import VelocityModel
from pipeline.earth.rays import trace_rays
from pipeline.earth.stations import Network
from pipeline.records import PHASES, Floats, Phase
from pipeline.simulation.chance import Draw, Key, generator
from pipeline.simulation.scales import Scales
from pipeline.simulation.settings import SimulatorSettings
from pipeline.simulation.sites import Site

DENSITY_KG_M3 = 2700.0
FREE_SURFACE = 2.0
WEATHERED = 0.6
"""Velocity just under a surface station, over the model's. It steepens rays, and does nothing else."""
STRESS_SPREAD = 0.5
"""Of the natural log of the stress drop."""
CLUSTER_SIZE = 0.3
"""Of a cluster, over the source region's."""
SHEAR_RADIATION = {"P": math.sqrt(4 / 15), "S": math.sqrt(2 / 5)}
"""RMS over the focal sphere (Aki and Richards 2002)."""
EXPLOSION_RADIATION = {"P": math.sqrt(2 / 3), "S": 0.1}
"""Its S is converted from P near the source, so it is all scattered."""


class Quake(Struct, frozen=True, kw_only=True):
    key: Key
    time_s: float
    """After the first sample."""
    position_km: tuple[float, float, float]
    """East, north and depth."""
    mw: float
    tensor_n_m: tuple[float, float, float, float, float, float]
    """nn, ee, dd, ne, nd, ed."""
    plane_deg: tuple[float, float, float] | None
    """Strike, dip and rake; None for an explosion."""
    corners_hz: tuple[float, float]
    """Of P and S."""


class Paths(NamedTuple):
    """One phase of one quake, with a row for each site."""

    travel_s: Floats
    """Without delays or corrections."""
    arrival_s: Floats
    """After the first sample."""
    plateau_m_s: Floats
    """The displacement spectrum at zero frequency: up, north and east."""
    mean_plateau_m_s: Floats
    """Its length, were the radiation the mean over all directions."""
    outward: Floats
    """The motion along the ray as it leaves the source; positive in compression."""


def moment_n_m(mw: float) -> float:
    return float(10 ** (1.5 * mw + 9.1))


def double_couple(strike_deg: float, dip_deg: float, rake_deg: float) -> Floats:
    """The tensor of unit moment (Aki and Richards 2002, section 4.5)."""
    strike, dip, rake = np.radians([strike_deg, dip_deg, rake_deg])
    along = np.array([np.cos(strike), np.sin(strike), 0])
    down_dip = np.array([-np.cos(dip) * np.sin(strike), np.cos(dip) * np.cos(strike), np.sin(dip)])
    normal = np.array([-np.sin(dip) * np.sin(strike), np.sin(dip) * np.cos(strike), -np.cos(dip)])
    couple = np.outer(normal, np.cos(rake) * along - np.sin(rake) * down_dip)
    return np.asarray(couple + couple.T)


class Region:
    """Where quakes happen, and how the sites see them."""

    def __init__(
        self, settings: SimulatorSettings, scales: Scales, network: Network, model: VelocityModel, sites: Sequence[Site]
    ) -> None:
        self._settings, self._scales, self._model = settings, scales, model
        rows = [site.index for site in sites]
        self._places_km = network.positions_km[rows]
        self._delays_s = network.corrections_s[rows] + [site.delays_s for site in sites]
        self._at_surface = np.array([site.at_surface for site in sites])
        self._factors = np.where(self._at_surface, FREE_SURFACE, 1.0) * [site.amplification for site in sites]
        random = generator(settings.seed, Draw.CLUSTER)
        self._clusters = [(1 - CLUSTER_SIZE) * _in_cylinder(random) for _ in range(settings.clusters)]

    def delay_bounds_s(self) -> tuple[float, float]:
        """No wave arrives sooner after its origin than the first, or later than the second."""
        scales = self._scales
        far_km = np.linalg.norm(self._places_km[:, :2] - scales.centre_km[:2], axis=1) + scales.radius_km
        depths_km = scales.centre_km[2] + scales.half_height_km * np.linspace(-1, 1, 9)[:, None]
        times_s = trace_rays(self._model, "S", far_km, depths_km, self._places_km[:, 2]).time_s
        margin = 1.1  # for depths between those tried
        return min(0.0, float(self._delays_s.min())), margin * float(times_s.max()) + max(0.0, self._delays_s.max())

    def quake(self, key: Key, time_s: float, mw_min: float, mw_max: float) -> Quake:
        settings, scales, random = self._settings, self._scales, generator(*key)
        place = _in_cylinder(random)
        if self._clusters:
            place = self._clusters[random.integers(len(self._clusters))] + CLUSTER_SIZE * place
        x_km, y_km, depth_km = (place * (scales.radius_km, scales.radius_km, scales.half_height_km)) + scales.centre_km
        size, kind, strike, dip, rake = random.random(5).tolist()
        mw = mw_min - math.log10(1 - size * (1 - 10 ** (-settings.b_value * (mw_max - mw_min)))) / settings.b_value
        plane = (360 * strike, math.degrees(math.acos(dip)), 360 * rake - 180)
        explosion = kind < settings.explosion_share
        # Either way the scalar moment is the root of half the sum of squares (Silver and Jordan 1982).
        tensor = moment_n_m(mw) * (math.sqrt(2 / 3) * np.eye(3) if explosion else double_couple(*plane))
        (nn, ne, nd), (_, ee, ed), (_, _, dd) = tensor.tolist()
        # Brune (1970), with each wave's own velocity (Hanks and Wyss 1972).
        stress_pa = 1e6 * settings.stress_drop_mpa * math.exp(STRESS_SPREAD * random.normal())
        radius_m = (7 * moment_n_m(mw) / (16 * stress_pa)) ** (1 / 3)
        p_hz, s_hz = (2.34 * self._velocity_m_s(phase, depth_km) / (math.tau * radius_m) for phase in PHASES)
        return Quake(
            key=key,
            time_s=time_s,
            position_km=(float(x_km), float(y_km), float(depth_km)),
            mw=mw,
            tensor_n_m=(nn, ee, dd, ne, nd, ed),
            plane_deg=None if explosion else plane,
            corners_hz=(p_hz, s_hz),
        )

    def paths(self, quake: Quake, phase: Phase) -> Paths:
        """Ω0 = F · radiation · M0 / (4πρV³R), with V at the source and R the straight distance."""
        east_km, north_km, down_km = (self._places_km - quake.position_km).T
        distance_km, azimuth = np.hypot(east_km, north_km), np.arctan2(east_km, north_km)
        depth_km, depths_km = quake.position_km[2], self._places_km[:, 2]
        rays = trace_rays(self._model, phase, distance_km, depth_km, depths_km)
        # A ray arrives the opposite way to that in which its reverse takes off.
        arriving = np.pi - np.radians(trace_rays(self._model, phase, distance_km, depths_km, depth_km).takeoff_deg)
        arriving = np.where(self._at_surface, np.pi - np.arcsin(WEATHERED * np.sin(arriving)), arriving)
        at_source, at_site = _ray_axes(np.radians(rays.takeoff_deg), azimuth), _ray_axes(arriving, azimuth)
        nn, ee, dd, ne, nd, ed = quake.tensor_n_m
        tensor = np.array([[nn, ne, nd], [ne, ee, ed], [nd, ed, dd]])
        radiated = np.einsum("ais,ij,js->as", at_source, tensor, at_source[0])
        waves = slice(0, 1) if phase == "P" else slice(1, 3)
        north, east, down = np.einsum("as,ais->is", radiated[waves], at_site[waves])
        velocity_m_s = self._velocity_m_s(phase, depth_km)
        # The far field has no meaning, and no bound, nearer than one sample's travel.
        range_m = np.maximum(1000 * np.hypot(distance_km, down_km), velocity_m_s / self._scales.rate_hz)
        spreading = self._factors / (4 * np.pi * DENSITY_KG_M3 * velocity_m_s**3 * range_m)
        mean = (SHEAR_RADIATION if quake.plane_deg else EXPLOSION_RADIATION)[phase] * moment_n_m(quake.mw)
        return Paths(
            travel_s=rays.time_s,
            arrival_s=quake.time_s + rays.time_s + self._delays_s[:, PHASES.index(phase)],
            plateau_m_s=np.column_stack([-down, north, east]) * spreading[:, None],
            mean_plateau_m_s=mean * spreading,
            outward=radiated[0],
        )

    def _velocity_m_s(self, phase: Phase, depth_km: float) -> float:
        return 1000 * float(self._model.velocity_km_s(phase, depth_km))


def _in_cylinder(random: np.random.Generator) -> Floats:
    area, turn, height = random.random(3).tolist()
    return np.array([area**0.5 * math.sin(math.tau * turn), area**0.5 * math.cos(math.tau * turn), 2 * height - 1])


def _ray_axes(from_down: Floats, azimuth: Floats) -> Floats:
    """The directions of P, SV and SH motion, by axis, coordinate and site."""
    sine, cosine, north, east = np.sin(from_down), np.cos(from_down), np.cos(azimuth), np.sin(azimuth)
    return np.array(
        [[sine * north, sine * east, cosine], [cosine * north, cosine * east, -sine], [-east, north, 0 * north]]
    )
