"""Geiger's (1912) method with Marquardt's (1963) damping: from a trial hypocentre to the nearest best fit.

A point is x, y and depth in km and the origin time in s.
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.compiled import compiled
from pipeline.earth.rays import first_arrival
from pipeline.records import Floats

UNKNOWNS = 4
X, Y, DEPTH, IS_S, TIME = range(5)
"""Columns of the readings: the sensor's place, 1 for an S wave, and the picked time less the station correction."""
RESIDUAL, TRAVEL = 4, 5
"""Columns of a fit's rows, after the derivatives of the computed time by the four unknowns."""
MAX_STEPS = 60


class Problem(NamedTuple):
    """The picks of one event, and the ray tables of the model."""

    p_table: Floats
    s_table: Floats
    readings: Floats


class Fit(NamedTuple):
    point: Floats
    rows: Floats
    misfit: float
    """A weighted sum of squared residuals, or a robust stand-in that grows alike."""


@compiled
def linearise(problem: Problem, point: Floats) -> Floats:
    """A row of derivatives, residual and travel time for each reading."""
    readings = problem.readings
    rows = np.empty((len(readings), 6))
    for i in range(len(readings)):
        east, north = point[0] - readings[i, X], point[1] - readings[i, Y]
        distance = math.sqrt(east**2 + north**2)
        table = problem.s_table if readings[i, IS_S] else problem.p_table
        travel, horizontal, vertical = first_arrival(table, distance, point[2], readings[i, DEPTH])
        per_km = horizontal / distance if distance > 0 else 0.0
        rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3] = per_km * east, per_km * north, vertical, 1.0
        rows[i, RESIDUAL], rows[i, TRAVEL] = readings[i, TIME] - point[3] - travel, travel
    return rows


@compiled
def solve(rows: Floats, weights: Floats, damping: float, depth_step_km: float) -> Floats:
    """Linear least squares: the inverse normal matrix, with the step as a fifth column.

    The depth takes the given step, unless that is NaN.
    """
    system = np.zeros((UNKNOWNS, UNKNOWNS + 1))
    for i in range(len(rows)):
        for j in range(UNKNOWNS):
            weighted = weights[i] * rows[i, j]
            for k in range(UNKNOWNS + 1):
                system[j, k] += weighted * rows[i, k]
    # One damping for all three directions: scaled by its own column, an unresolved one would run away.
    spatial = damping * (system[0, 0] + system[1, 1] + system[2, 2])
    for j in range(3):
        system[j, j] += spatial
    if not math.isnan(depth_step_km):
        for k in range(UNKNOWNS):
            system[2, k] = k == 2
        system[2, UNKNOWNS] = depth_step_km
    for j in range(UNKNOWNS):  # Gauss-Jordan, in place
        pivot, system[j, j] = 1 / system[j, j], 1.0
        for k in range(UNKNOWNS + 1):
            system[j, k] *= pivot
        for i in range(UNKNOWNS):
            if i != j:
                factor, system[i, j] = system[i, j], 0.0
                for k in range(UNKNOWNS + 1):
                    system[i, k] -= factor * system[j, k]
    return system


@compiled
def residual_after(rows: Floats, i: int, solution: Floats) -> float:
    residual: float = rows[i, RESIDUAL]
    for j in range(UNKNOWNS):
        residual -= rows[i, j] * solution[j, UNKNOWNS]
    return residual


@compiled
def misfit(rows: Floats, solution: Floats, weights: Floats, robust: bool, shares: Floats) -> float:
    """The misfit after a linear step. `shares` receives the weights for the next one.

    The robust misfit is the Cauchy likelihood with its scale s fitted, and the unknowns taken off the count:
    exp(((n − 4) ln s + Σ ln(1 + r²/s²)) · 2/(n − 4)). It needs no tolerance, and up to (n − 4)/2 picks may be wrong.
    """
    total, spare = 0.0, len(rows) - UNKNOWNS
    for i in range(len(rows)):
        shares[i] = weights[i] * residual_after(rows, i, solution) ** 2
        total += shares[i]
    if not robust or spare < 2 or total == 0:
        for i in range(len(rows)):
            shares[i] = weights[i]
        return total
    variance = total / spare
    for _ in range(40):  # Newton's method in ln s²
        excess, slope = -spare / 2, 0.0
        for square in shares:
            part = square / (square + variance)
            excess, slope = excess + part, slope + part * (1 - part)
        variance *= math.exp(min(max(excess / slope, -2.0), 1.0))
        if abs(excess) < 1e-2 * slope:
            break
    total = 0.0
    for i in range(len(rows)):
        growth = 1 + shares[i] / variance
        total, shares[i] = total + math.log(growth), weights[i] / growth
    return variance * math.exp(2 * total / spare)


@compiled
def descend(
    problem: Problem, start: Floats, weights: Floats, robust: bool, limits_km: tuple[float, float, float]
) -> tuple[Floats, Floats, float]:
    """The fields of a `Fit`. The limits are the least and greatest depth, and the range from the first reading."""
    top, bottom, reach = limits_km
    point, trial, still = start.copy(), start.copy(), np.zeros((UNKNOWNS, UNKNOWNS + 1))
    point[2] = min(max(point[2], top), bottom)
    rows, shares = linearise(problem, point), np.empty(len(weights))
    best, damping = misfit(rows, still, weights, robust, shares), 1e-5
    # A gain of 1/n in the misfit is a move of one standard error. The robust fit only has to tell wrong picks apart.
    enough = (3e-2 if robust else 1e-5) / len(rows)
    for _ in range(MAX_STEPS):
        solution, expected = still, best
        for _ in range(4 if robust else 1):  # reweighting is cheap beside tracing rays
            solution = solve(rows, shares, damping, math.nan)
            depth = point[2] + solution[2, UNKNOWNS]
            if not top <= depth <= bottom:
                # Approach a limit by stages: level with a flat network the depth has no gradient to return by.
                room = min(max(depth, top), bottom) - point[2]
                solution = solve(rows, shares, damping, 0.9 * room if robust else 0.99 * room)
            expected = misfit(rows, solution, weights, robust, shares)
        if abs(best - expected) <= enough * best and damping <= 1e-7:
            break
        away = 0.0
        for j in range(UNKNOWNS):
            trial[j] = point[j] + solution[j, UNKNOWNS]
            away += (trial[j] - problem.readings[0, j]) ** 2 if j < 3 else 0.0
        tried = linearise(problem, trial) if away <= reach**2 else rows
        found = misfit(tried, still, weights, robust, shares)
        if found < best:
            settled = best - found <= enough * best and damping > 1e-5
            poor = best - found < 0.25 * (best - expected)
            point, trial, rows, best = trial, point, tried, found
            damping = max(4 * damping, 1e-4) if poor else max(damping / 10, 1e-10)
            if settled:
                break
        elif not abs(best - expected) > enough * best:
            break
        else:
            misfit(rows, still, weights, robust, shares)
            damping = max(10 * damping, 1e-4)
    return point, rows, best
