"""Velocity as a function of depth."""

from typing import NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import ArrayLike

from pipeline.records import Floats, Phase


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


class VelocityModel(Struct, frozen=True, dict=True, cache_hash=True):
    """Flat layers from the top down. The first also reaches up without end, at its top velocity; the last, down."""

    layers: tuple[Layer, ...] = (Layer(0.0, 5.0, 5.0 / 1.7),)

    def profile(self, phase: Phase) -> Floats:
        """A row of top, velocity there and gradient for each layer."""
        if phase == "P":
            return np.array([(each.top_km, each.vp_km_s, each.vp_gradient_per_s) for each in self.layers], float)
        return np.array([(each.top_km, each.vs_km_s, each.vs_gradient_per_s) for each in self.layers], float)

    def velocity_km_s(self, phase: Phase, depth_km: ArrayLike) -> Floats:
        """A depth on an interface belongs to the layer below."""
        tops, velocities, gradients = self.profile(phase).T
        depths = np.maximum(np.asarray(depth_km, float), tops[0])
        layer = np.searchsorted(tops, depths, side="right") - 1
        return np.asarray(velocities[layer] + gradients[layer] * (depths - tops[layer]))
