"""What local sources and plane waves share: a table of expected arrivals, their votes, and a least-squares step."""

from typing import NamedTuple

import numpy as np

from pipeline.association.scene import Scene, first_after
from pipeline.compiled import Plain, borrowing, compiled
from pipeline.records import Floats, Ints

WIDE_SHARE, WIDE = 0.15, 3
"""This share of residuals is so many times larger than the rest."""
_WIDE_SQUARED = WIDE**2
SLOW_PERIOD_S = 0.28
"""The P of a local event is quicker."""

# Columns of the table, which has a row for each station and phase.
TIME, VARIANCE, DISTANCE, ONSET, LIKELIHOOD, RESIDUAL, PRECISION, CHANCE, SLOPES = range(9)
"""ONSET is the best one, or -1; LIKELIHOOD its ratio against chance, or -1 where the station had no data; CHANCE the
probability that it is the phase; SLOPES the first of four derivatives of TIME by the source's parameters."""
COLUMNS = SLOPES + 4
PICKED = 0.5
"""An onset whose CHANCE is above this counts as a pick."""


@borrowing
def vote(scene: Scene, station: int, phase: int, doubt: float, barred: float, row: Floats) -> None:
    """Find the onset that best fits a row's time, allowing it `doubt` beyond the row's variance."""
    times_s, end, variance = scene.times_s, scene.starts[station + 1], row[VARIANCE] + doubt
    reach_s, place = 3 * WIDE * np.sqrt(variance + scene.usual_variance), row[TIME] / scene.bin_s
    live = 0 <= place < scene.live.shape[1] and scene.live[station, int(place)]
    row[ONSET], row[LIKELIHOOD] = -1, 0.0 if live else -1.0
    for onset in range(first_after(times_s, scene.starts[station], end, row[TIME] - reach_s), end):
        residual, spread = times_s[onset] - row[TIME], variance + scene.variances[onset]
        if residual > reach_s:
            break
        misfit = residual * residual / spread / 2
        if misfit > 5 * WIDE**2 or onset == barred or scene.rates[onset] == np.inf:
            continue
        bell = np.exp(misfit * (-1 / WIDE**2))
        core, wide = (1 - WIDE_SHARE) * bell**_WIDE_SQUARED, WIDE_SHARE / WIDE * bell
        likelihood = (core + wide) * scene.leans[onset, phase] / (np.sqrt(2 * np.pi * spread) * scene.rates[onset])
        if likelihood > max(row[LIKELIHOOD], 0.0):
            row[ONSET], row[LIKELIHOOD], row[RESIDUAL] = onset, likelihood, residual
            row[PRECISION] = (core + wide / WIDE**2) / ((core + wide) * (spread - doubt))


@borrowing
def solve(table: Floats, freedoms: Floats, step: Floats, covariance: Floats) -> float:
    """The Gauss-Newton step of the four parameters, each damped by its freedom, and their covariance.

    Returns the log of the volume of parameters that fit about as well, for Occam's factor.
    """
    for axis in range(4):
        step[axis] = 0.0  # the gradient, until the end
        for other in range(4):
            covariance[axis, other] = 1 / freedoms[axis] ** 2 if axis == other else 0.0
    for station in range(len(table)):
        for phase in range(2):
            if not table[station, phase, CHANCE] > 0:
                continue
            weight = table[station, phase, CHANCE] * table[station, phase, PRECISION]
            for axis in range(4):
                slope = table[station, phase, SLOPES + axis] * weight
                step[axis] += slope * table[station, phase, RESIDUAL]
                for other in range(4):
                    covariance[axis, other] += slope * table[station, phase, SLOPES + other]
    log_volume = 0.0
    for pivot in range(4):  # Gauss-Jordan, in place
        scale, covariance[pivot, pivot] = 1 / covariance[pivot, pivot], 1.0
        log_volume += np.log(2 * np.pi * scale) / 2
        for column in range(4):
            covariance[pivot, column] *= scale
        for row in range(4):
            if row != pivot:
                factor, covariance[row, pivot] = covariance[row, pivot], 0.0
                for column in range(4):
                    covariance[row, column] -= factor * covariance[pivot, column]
    gradient = step[0], step[1], step[2], step[3]
    for axis in range(4):
        step[axis] = 0.0
        for other in range(4):
            step[axis] += covariance[axis, other] * gradient[other]
    return log_volume


class Picked(NamedTuple):
    """The onsets of a table that are likelier phases than not."""

    onsets: Ints
    phases: Ints
    rates: Floats
    stations: int
    p: int
    slow_p: int
    """These three are counts."""
    rarest_p: int
    shadowed: float
    """How far their rates have risen since `first_rates`, from 0 to 1."""


@compiled
def take_stock(seen: Plain, first_rates: Floats, table: Floats) -> Plain:
    """The fields of `Picked`."""
    scene, room = Scene(*seen), 2 * len(table)
    onsets, phases, rates = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room)
    count = stations = p = slow_p = 0
    rarest_p, clear = -1, 0.0
    for station in range(len(table)):
        before = count
        for phase in range(2):
            if table[station, phase, CHANCE] > PICKED:
                onset = int(table[station, phase, ONSET])
                onsets[count], phases[count], rates[count], count = onset, phase, scene.rates[onset], count + 1
                clear += first_rates[onset] / scene.rates[onset]
                if phase == 0:
                    p, slow_p = p + 1, slow_p + (scene.periods_s[onset] > SLOW_PERIOD_S)
                    rarest_p = onset if rarest_p < 0 or scene.rates[onset] < scene.rates[rarest_p] else rarest_p
        stations += count > before
    return onsets[:count], phases[:count], rates[:count], stations, p, slow_p, rarest_p, 1 - clear / count
