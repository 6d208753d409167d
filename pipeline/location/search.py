"""Where to start descending, so that the deepest of several minima is found."""

import numpy as np

from pipeline.location.descent import IS_S, RESIDUAL, TIME, UNKNOWNS, Problem, linearise, misfit
from pipeline.records import Floats

RINGS = (0.15, 0.4, 0.8, 1.6, 4.0)
LEVELS = (0.05, 0.3, 1.0)
"""Radii and depths of the coarse search, in units of the event's own scale."""
SPOKES = 7
NARROW = 0.3
"""Stations this much narrower than they are long leave a mirror minimum on their other side."""


def timed(problem: Problem, place_km: Floats) -> tuple[Floats, Floats]:
    """The point at a place whose origin time leaves a median residual of zero, and its rows."""
    point = np.array([place_km[0], place_km[1], place_km[2], 0.0])
    rows = linearise(problem, point)
    point[3] = np.sort(rows[:, RESIDUAL])[len(rows) // 2]
    rows[:, RESIDUAL] -= point[3]
    return point, rows


def coarse_starts(problem: Problem, weights: Floats, top_km: float, bottom_km: float, vp_km_s: float) -> list[Floats]:
    """The best node of each level of a polar grid about the earliest stations."""
    readings = problem.readings
    centre = np.median(readings[:3, :3], axis=0)
    scale_km = float(np.linalg.norm(readings[:, :3] - centre, axis=1).mean())
    s_waves = readings[:, IS_S] > 0
    if s_waves.any() and not s_waves.all():  # S − P tells of a source far from a small array
        scale_km = max(
            scale_km, vp_km_s * float(np.median(readings[s_waves, TIME]) - np.median(readings[~s_waves, TIME]))
        )
    # Each ring is turned against the last, which also keeps nodes off a line of stations.
    angles = 2 * np.pi / SPOKES * (np.arange(SPOKES) + 0.4 * np.arange(1, len(RINGS) + 1)[:, None])
    offsets = (scale_km * np.array(RINGS)[:, None] * np.exp(1j * angles)).ravel()
    depths = [centre[2] + level * scale_km for level in LEVELS]
    if centre[2] - top_km > LEVELS[0] * scale_km:
        depths += [(centre[2] + top_km) / 2, max(centre[2] - LEVELS[1] * scale_km, 0.1 * centre[2] + 0.9 * top_km)]
    still, scratch = np.zeros((UNKNOWNS, UNKNOWNS + 1)), np.empty(len(readings))
    starts = []
    for depth in sorted({min(max(depth, top_km + LEVELS[0] * scale_km), bottom_km) for depth in depths}):
        nodes = [timed(problem, np.array([centre[0] + at.real, centre[1] + at.imag, depth])) for at in offsets]
        starts.append(min(nodes, key=lambda node: misfit(node[1], still, weights, True, scratch))[0])
    return starts


def other_depths(problem: Problem, point: Floats, top_km: float) -> list[Floats]:
    """Starts above and below a solution: each interface can hold a minimum of its own."""
    nearest_km = float(np.linalg.norm(problem.readings[:, :3] - point[:3], axis=1).min())
    room_km = point[2] - top_km
    steps_km = (-0.75 * room_km, -min(0.3 * room_km, 0.3 * nearest_km), 0.3 * nearest_km, nearest_km)
    return [timed(problem, point[:3] + np.array([0, 0, step]))[0] for step in steps_km]


def mirror_images(problem: Problem, point: Floats) -> list[Floats]:
    """A solution reflected in the stations' plane and, if they stand near a line, in the upright plane through it."""
    places = problem.readings[:, :3]
    centre = places.sum(axis=0) / len(places)
    variances, axes = np.linalg.eigh((places - centre).T @ (places - centre))
    normals = [axes[:, 0]] if variances[0] <= NARROW**2 * variances[2] else []
    if variances[1] <= NARROW**2 * variances[2] and axes[:2, 2].any():
        normals.append(np.array([-axes[1, 2], axes[0, 2], 0.0]) / np.hypot(axes[0, 2], axes[1, 2]))
    return [np.append(point[:3] - 2 * ((point[:3] - centre) @ normal) * normal, point[3]) for normal in normals]
