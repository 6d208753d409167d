"""The flat frame that all seismology works in: km east, km north, and km below sea level."""

import math
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from msgspec import Struct
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import pyproj

KM_PER_DEGREE = 6371.0 * math.pi / 180
"""On the sphere that QuakeML and the FDSN services count distances on."""


class Frame(Struct, frozen=True):
    """An azimuthal equidistant map of the WGS84 ellipsoid about one point."""

    latitude: float = 0.0
    longitude: float = 0.0
    local: bool = False
    """The user gave x, y and z, and this point only anchors them on the globe."""

    @classmethod
    def around(cls, latitudes: ArrayLike, longitudes: ArrayLike) -> "Frame":
        """Centre a frame on some points. Averaging directions keeps it right across longitude 180 and the poles."""
        north, east = np.radians(latitudes), np.radians(longitudes)
        x, y = np.mean(np.cos(north) * np.cos(east)), np.mean(np.cos(north) * np.sin(east))
        latitude = np.arctan2(np.mean(np.sin(north)), np.hypot(x, y))
        return cls(float(np.degrees(latitude)), float(np.degrees(np.arctan2(y, x))))

    def to_km(self, latitude: float, longitude: float) -> tuple[float, float]:
        x_km, y_km = _projection(self.latitude, self.longitude)(longitude, latitude)
        return float(x_km), float(y_km)

    def to_degrees(self, x_km: float, y_km: float) -> tuple[float, float]:
        """Latitude and longitude."""
        longitude, latitude = _projection(self.latitude, self.longitude)(x_km, y_km, inverse=True)
        return float(latitude), float(longitude)


@lru_cache(maxsize=8)
def _projection(latitude: float, longitude: float) -> "pyproj.Proj":
    import pyproj  # worker nodes handle frames but never project

    return pyproj.Proj(proj="aeqd", lat_0=latitude, lon_0=longitude, ellps="WGS84", units="km")
