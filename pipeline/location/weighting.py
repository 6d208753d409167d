"""How far each pick is trusted: its share of the error, and whether it is wrong altogether."""

import math

import numpy as np

from pipeline.compiled import compiled
from pipeline.location.descent import RESIDUAL, TRAVEL, UNKNOWNS, residual_after, solve
from pipeline.records import Floats

S_ERROR_RATIO = 2.0
"""S velocities are less well known than P, and S onsets less sharp."""
PATH_SHARE = 0.4
"""Of the unexplained variance at the typical distance, the part that grows with the path. Most arises near the
stations, wherever they are."""
LEAST_MODEL_ERROR = 5e-4
"""As a share of travel time. Keeps one very sharp pick from outvoting the rest, and rounding from looking wrong."""
USUAL_MODEL_ERROR = 0.03
"""As a share of travel time, for where the residuals cannot tell."""
GROSS_ERROR = 0.12
"""As a share of travel time: more than a usable velocity model is ever off by."""
SUSPECT_SIGMAS = 3.5
"""Weight starts to fall where one good pick in 2,000 lies..."""
WRONG_RATIO = 1.5
"""...and is gone this many times further out."""


@compiled
def error_shape_s(rows: Floats, phase_ratios: Floats, is_s: Floats) -> Floats:
    """A time for each pick, about its travel time, to which its unexplained error is proportional."""
    shape, typical = np.empty(len(rows)), 0.0
    for i in range(len(rows)):
        shape[i] = rows[i, TRAVEL] / phase_ratios[i]
        typical += shape[i] / len(rows)
    for i in range(len(rows)):
        shape[i] = math.sqrt((1 - PATH_SHARE) * typical**2 + PATH_SHARE * shape[i] ** 2)
        shape[i] *= S_ERROR_RATIO if is_s[i] else 1.0
    return shape


@compiled
def _model_variance(residuals: Floats, trust: Floats, grades: Floats, sigmas_s: Floats, shape_s: Floats) -> float:
    """The squared share of `shape_s` that brings chi-square down to its expectation (Paule and Mandel 1982)."""
    variance, spare = LEAST_MODEL_ERROR**2, max(sum(trust) - UNKNOWNS, 1.0)
    for _ in range(20):  # Newton's method on 1/χ², which is almost linear
        chi2 = slope = 0.0
        for i in range(len(residuals)):
            total = sigmas_s[i] ** 2 + variance * shape_s[i] ** 2
            term = trust[i] * (grades[i] * residuals[i]) ** 2 / total
            chi2, slope = chi2 + term, slope + term * shape_s[i] ** 2 / total
        if chi2 <= 1.001 * spare:
            break
        variance += (chi2 / spare - 1) * chi2 / slope
    return variance


@compiled
def reweigh(rows: Floats, trust: Floats, grades: Floats, sigmas_s: Floats, shape_s: Floats) -> Floats:
    """Return each pick's inverse variance, and raise the `trust` (0 to 1) of those that the trusted ones predict.

    This is a forward search (Hadi and Simonoff 1993) on the linearised problem. Growing a clean core cannot be
    fooled by wrong picks that agree with each other, and ends in plain least squares if there are none.
    """
    count = len(rows)
    residuals, precisions, weights = np.empty(count), np.empty(count), np.empty(count)
    distances, earned = np.zeros(count), np.zeros(count)
    for i in range(count):
        residuals[i] = rows[i, RESIDUAL]
    for turn in range(count):
        variance = _model_variance(residuals, trust, grades, sigmas_s, shape_s)
        for i in range(count):
            precisions[i] = grades[i] ** 2 / (sigmas_s[i] ** 2 + variance * shape_s[i] ** 2)
            weights[i] = trust[i] * precisions[i]
        solution = solve(rows, weights, 1e-7, math.nan)
        spare, closest = max(sum(trust) - UNKNOWNS, 1.0), math.inf
        student = math.sqrt(spare * math.expm1(SUSPECT_SIGMAS**2 / (spare - 0.4)))  # t of the same rarity, nearly
        for i in range(count):
            residuals[i] = residual_after(rows, i, solution)
            if trust[i] == 1:
                continue
            fitted = 0.0  # variance of the computed time
            for j in range(UNKNOWNS):
                for k in range(UNKNOWNS):
                    fitted += rows[i, j] * solution[j, k] * rows[i, k]
            free = max(1 - weights[i] * fitted, 1e-9)
            leverage = precisions[i] * fitted / free  # the variance of the others' prediction over its own
            # Its residual had it been left out, in standard deviations of that residual.
            per_s = math.sqrt(precisions[i] / (1 + leverage))
            sigmas = abs(residuals[i]) / free * per_s
            limit = min(student, max(SUSPECT_SIGMAS, GROSS_ERROR * shape_s[i] * math.sqrt(precisions[i]) / grades[i]))
            # The one station above the source is judged by extrapolation, which magnifies the model's error however
            # well the others happen to agree.
            extrapolation_s = USUAL_MODEL_ERROR * shape_s[i] * math.sqrt(max(leverage - 1, 0.0))
            limit = max(limit, SUSPECT_SIGMAS * extrapolation_s * per_s)
            distances[i], earned[i] = sigmas, min((WRONG_RATIO - sigmas / limit) / (WRONG_RATIO - 1), 1.0)
            if earned[i] > trust[i] + 0.01:
                closest = min(closest, sigmas)
        if closest == math.inf and turn > 0:
            break
        for i in range(count):  # the doubtful come in one by one, each judged by all who came before
            if distances[i] <= max(closest, SUSPECT_SIGMAS):
                trust[i] = max(trust[i], earned[i])
    return precisions


def core(rows: Floats, weights: Floats) -> Floats:
    """Trust 1 for the picks that a robust fit explains best, just over half of those to spare, and 0 for the rest."""
    trust = np.zeros(len(rows))
    trust[np.argsort(weights * rows[:, RESIDUAL] ** 2, kind="stable")[: (len(rows) + UNKNOWNS + 1) // 2]] = 1
    return trust
