"""Velocity as a function of depth."""

from typing import NamedTuple

from msgspec import Struct

from pipeline.records import Floats


class Layer(Struct, frozen=True):
    """Velocities at the top of a layer, and their growth with depth inside it."""

    top_km: float
    vp_km_s: float
    vs_km_s: float
    vp_gradient_per_s: float = 0.0
    vs_gradient_per_s: float = 0.0


class Rays(NamedTuple):
    """First arrivals, one for each pair of source and receiver."""

    time_s: Floats
    horizontal_s_km: Floats
    """Derivative of the time by epicentral distance: the ray parameter."""
    vertical_s_km: Floats
    """Derivative of the time by source depth."""
    takeoff_deg: Floats
    """From straight down."""


class VelocityModel(Struct, frozen=True, dict=True):
    """Flat layers from the top down. The first also reaches up without end, at its top velocity; the last, down."""

    layers: tuple[Layer, ...] = (Layer(0.0, 5.0, 5.0 / 1.7),)
