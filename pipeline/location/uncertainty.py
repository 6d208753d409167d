"""Confidence regions with the error scale taken from the residuals (Flinn 1965), and the grade."""

import math
from functools import lru_cache
from typing import Literal

import numpy as np

from pipeline.records import Ellipsoid, Floats

CONFIDENCE = 0.68
# HYPO71's classes A, B and C (Lee and Lahr 1975). Its seconds and km suit stations about 20 km and 4 s away, so here
# they are shares of the event's mean travel time and mean distance.
SOLUTION_CLASSES = ((0.0375, 0.05, 0.1), (0.075, 0.125, 0.25), (0.125, 0.25, math.inf))
"""Greatest RMS, horizontal error and depth error."""
GEOMETRY_CLASSES = ((90, 1, 0.25), (135, 2, 0.5), (180, 2, 2.5))
"""Greatest gap in degrees; the nearest station within so many depths, or else within this share of the distance."""
LEAST_GRADED_PICKS = 6
GRADES: tuple[Literal["A", "B", "C", "D"], ...] = ("A", "B", "C", "D")


@lru_cache(maxsize=4096)
def region_size(dimensions: int, freedom: int, confidence: float = CONFIDENCE) -> float:
    """The squared radius, in standard errors, of a confidence region: k·F(k, ν), which tends to chi-square.

    With k·F = ν tan²θ, the density of θ is sin^(k−1) θ · cos^(ν−1) θ, which is easily summed.
    """
    edges = np.linspace(0, min(math.pi / 2, 10 / math.sqrt(freedom)), 1001)
    angles = (edges[1:] + edges[:-1]) / 2
    mass = np.cumsum(np.sin(angles) ** (dimensions - 1) * np.cos(angles) ** (freedom - 1))
    return freedom * math.tan(np.interp(confidence * mass[-1], mass, edges[1:])) ** 2


def ellipsoid(covariance_km2: Floats, freedom: int, north_deg: float) -> Ellipsoid:
    """`north_deg` is the direction of true north in the frame."""
    variances, vectors = np.linalg.eigh(covariance_km2)
    axes = []
    for variance, (east, north, down) in zip(variances.tolist(), vectors.T.tolist(), strict=True):
        sign = -1 if down < 0 else 1
        azimuth = (math.degrees(math.atan2(sign * east, sign * north)) - north_deg) % 360
        plunge = math.degrees(math.atan2(abs(down), math.hypot(east, north)))
        axes.append((math.sqrt(max(variance, 0) * region_size(3, freedom)), azimuth, plunge))
    return Ellipsoid(*zip(axes[2], axes[1], axes[0], strict=True))


def horizontal_error_km(covariance_km2: Floats, freedom: int) -> float:
    """The longer semi-axis of the epicentre's own ellipse."""
    (xx, xy), (_, yy) = covariance_km2[:2, :2].tolist()
    return math.sqrt(((xx + yy) / 2 + math.hypot((xx - yy) / 2, xy)) * region_size(2, freedom))


def gaps_deg(azimuths_deg: list[float]) -> tuple[float, float]:
    """The widest sector without a station, and the widest once any one is removed. Give each station once."""
    if len(azimuths_deg) < 2:
        return 360.0, 360.0
    around = sorted(azimuths_deg)
    around += [azimuth + 360 for azimuth in around[:2]]
    count = len(azimuths_deg)
    return max(around[i + 1] - around[i] for i in range(count)), max(around[i + 2] - around[i] for i in range(count))


def resolves(depth_error_km: float, depth_km: float, distance_km: float) -> bool:
    """Whether a depth, counted from the sensors, is two errors clear of them or as sharp as a class A epicentre."""
    return depth_error_km < max(depth_km / 2, SOLUTION_CLASSES[0][1] * distance_km)


def solution_class(rms_share: float, horizontal_share: float, depth_share: float) -> int:
    """0 for A to 3 for D."""
    return sum(rms_share > rms or horizontal_share > erh or depth_share > erz for rms, erh, erz in SOLUTION_CLASSES)


def geometry_class(picks: int, gap_deg: float, nearest_km: float, depth_km: float, distance_km: float) -> int:
    """0 for A to 3 for D. The depth is counted from the nearest sensor."""
    return sum(
        picks < LEAST_GRADED_PICKS or gap_deg > gap or nearest_km > max(depths * depth_km, share * distance_km)
        for gap, depths, share in GEOMETRY_CLASSES
    )


def grade(solution: int, geometry: int, depth_resolved: bool) -> Literal["A", "B", "C", "D"]:
    """The mean of the two classes, rounded to the worse, and at best C without a depth."""
    return GRADES[max((solution + geometry + 1) // 2, 0 if depth_resolved else 2)]
