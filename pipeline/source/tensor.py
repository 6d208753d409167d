"""Moment tensors from signed P plateaus and unsigned S plateaus."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pipeline.compiled import compiled
from pipeline.records import Floats
from pipeline.sizes import Mechanism, MomentTensor
from pipeline.source.amplitudes import SITE_ERROR, SourceAmplitude
from pipeline.source.double_couple import (
    as_matrix,
    axes_of_plane,
    axes_of_tensor,
    planes_of,
    radiation_rows,
    tensor_of,
)

FEWEST_P, FEWEST_AMPLITUDES = 6, 10
"""Signs fix the tensor's sense, and six unknowns need some amplitudes to spare if their errors are to be known."""
SITE_SPREAD = 0.4
"""Of the natural log of a site's amplification, which its P and S share."""
PHASE_SPREAD = 0.2
"""Of the natural log of what one plateau suffers alone."""
S_BIAS_SPREAD = 0.3
"""Of the natural log of all S against all P: Vp/Vs enters cubed."""
SCATTERED = (0.1, 0.3)
"""Radiation that a plateau shows at a node, in clean rock and in broken. Both are tried."""
TAILS = 4.0
"""Degrees of freedom of Student's t, so that a reversed or badly coupled station has little say."""
STEPS = 10
WORST_CONDITION = 30.0
"""Beyond this, errors of a few percent that all stations share would decide the weakest part of the tensor."""
WORST_ISOTROPIC_ERROR, WORST_ERROR = 0.15, 0.35
"""Of the isotropic share, and of the worst known part of the tensor over the whole."""
CLEAR_SIGMAS = 3.0
"""An isotropic share this many times its error is resolved, whatever the error."""
HIDDEN_ISOTROPIC_ERROR = 0.1
"""What no misfit shows, as when weak first motions are misread alike. Fitted to simulated shear sources."""
LEAST_VARIANCE_REDUCTION = 0.6
RIVAL_COST, RIVAL_COSINE = 2.0, 0.8
"""Another fit is a rival if its log likelihood is within the first, and its likeness to the best under the second."""
_NORM = np.array([1, 1, 1, 2, 2, 2]) ** 0.5
"""Times these, a tensor's length does not depend on the frame."""


class _Data(NamedTuple):
    """By station; then P and S, or P, SV and SH. Moments are in units of their median."""

    rows: Floats
    moments: Floats
    variances: Floats
    """Of their natural logs."""
    present: Floats


class _Fit(NamedTuple):
    """By starting point. The unknowns are the tensor times `_NORM`, and the log of the bias of S."""

    normal: Floats
    gradient: Floats
    cost: Floats
    predicted: Floats
    weights: Floats
    squares: Floats


def invert_tensor(
    amplitudes: Sequence[SourceAmplitude], mechanisms: Sequence[Mechanism]
) -> tuple[MomentTensor | None, str]:
    """The tensor; or None, and the reason. The mechanisms are only places to start from."""
    usable = {
        (each.station, each.phase): each
        for each in amplitudes
        if each.moment_n_m and math.isfinite(each.moment_n_m + each.log10_error + each.azimuth_deg + each.takeoff_deg)
    }
    signed = sum(phase == "P" for _, phase in usable)
    if signed < FEWEST_P:
        return None, f"too few signed P amplitudes: {signed} of the {FEWEST_P} needed"
    if len(usable) < FEWEST_AMPLITUDES:
        return None, f"too few amplitudes: {len(usable)} of the {FEWEST_AMPLITUDES} needed"
    unit_n_m = float(np.median([abs(each.moment_n_m) for each in usable.values()]))
    data = _arrange(list(usable.values()), unit_n_m)

    # S has no sign, so there are several minima.
    starts = _starts(data, mechanisms)
    unknowns, scattered = np.tile(starts, (len(SCATTERED), 1)), np.repeat(SCATTERED, len(starts))
    for _ in range(STEPS):
        fit = _linearise(data, unknowns, scattered)
        step = np.linalg.solve(fit.normal + 1e-9 * np.eye(7), fit.gradient[..., None])[..., 0]
        reach = np.linalg.norm(step[:, :6], axis=1) / np.linalg.norm(unknowns[:, :6], axis=1) + np.abs(step[:, 6])
        unknowns = unknowns + step / np.maximum(1, 2 * reach)[:, None]
    fit = _linearise(data, unknowns, scattered)
    best = int(fit.cost.argmin())
    found, normal = unknowns[best, :6], fit.normal[best]

    information, directions = np.linalg.eigh(normal[:6, :6] - np.outer(normal[6, :6], normal[6, :6]) / normal[6, 6])
    condition = math.sqrt(information[-1] / max(information[0], 1e-12 * information[-1]))
    if not condition <= WORST_CONDITION:
        return None, f"the rays do not resolve it: condition number {condition:.3g}, over {WORST_CONDITION:g}"
    weights = fit.weights[best][:, None] * data.present
    # Each site's amplification is left in, so that this is the share that the tensor alone explains.
    reduction = 1 - (weights * (data.moments - fit.predicted[best]) ** 2).sum() / (weights * data.moments**2).sum()
    if reduction < LEAST_VARIANCE_REDUCTION:
        return None, f"no tensor fits the amplitudes: variance reduction {max(0, reduction):.0%}"
    scatter = max(1.0, fit.squares[best] / (len(usable) - 6))
    errors = (directions * np.sqrt(scatter / information)).T
    shares = split(np.vstack([found, found + errors, found - errors]) / _NORM)
    isotropic_error, clvd_error, _ = np.sqrt(((shares[1:] - shares[0]) ** 2).sum(axis=0) / 2).tolist()
    length = float(np.linalg.norm(found))
    if isotropic_error > max(WORST_ISOTROPIC_ERROR, abs(shares[0, 0]) / CLEAR_SIGMAS):
        return None, f"the rays do not resolve it: the isotropic share is uncertain by {isotropic_error:.2f}"
    if (error := float(np.linalg.norm(errors[0])) / length) > WORST_ERROR:
        return None, f"the rays do not resolve it: a part of it is uncertain by {error:.0%} of the whole"
    likeness = unknowns[:, :6] @ found / (np.linalg.norm(unknowns[:, :6], axis=1) * length)
    if ((fit.cost < fit.cost[best] + RIVAL_COST) & (likeness < RIVAL_COSINE)).any():
        return None, "the rays do not resolve it: unlike tensors fit equally well"

    nn, ee, dd, ne, nd, ed = (unit_n_m * found / _NORM).tolist()
    isotropic, clvd, double_couple = shares[0].tolist()
    return MomentTensor(
        tensor_n_m=(nn, ee, dd, ne, nd, ed),
        moment_n_m=unit_n_m * length / math.sqrt(2),  # Silver and Jordan (1982)
        isotropic=isotropic,
        clvd=clvd,
        double_couple=double_couple,
        isotropic_error=math.hypot(isotropic_error, HIDDEN_ISOTROPIC_ERROR),
        clvd_error=clvd_error,
        planes=planes_of(axes_of_tensor(found / _NORM)),
        variance_reduction=float(reduction),
        condition_number=condition,
        amplitudes=len(usable),
    ), ""


def split(tensors: Floats) -> Floats:
    """The isotropic, CLVD and double-couple shares of each tensor (Vavryčuk 2015)."""
    least, middle, most = np.linalg.eigvalsh(as_matrix(tensors)).T
    skew = most + least - 2 * middle
    parts = np.array([(least + middle + most) / 3, 2 * skew / 3, np.maximum(0, most - least - np.abs(skew)) / 2])
    return np.asarray((parts / np.abs(parts).sum(axis=0)).T)


def _arrange(amplitudes: Sequence[SourceAmplitude], unit_n_m: float) -> _Data:
    stations = {name: index for index, name in enumerate(dict.fromkeys(each.station for each in amplitudes))}
    table = np.zeros((5, len(stations), 2))
    for each in amplitudes:
        cells = each.azimuth_deg, each.takeoff_deg, each.moment_n_m / unit_n_m, each.log10_error * math.log(10), 1
        table[:, stations[each.station], int(each.phase == "S")] = cells
    azimuths, takeoffs, moments, errors, present = table
    rows = radiation_rows(azimuths[:, 1], takeoffs[:, 1])
    rows[:, 0] = radiation_rows(azimuths[:, 0], takeoffs[:, 0])[:, 0]
    own = np.maximum(errors**2 - (SITE_ERROR * math.log(10)) ** 2, 0)  # the site is allowed for apart
    return _Data(rows / _NORM, moments, own + PHASE_SPREAD**2, present)


def _starts(data: _Data, mechanisms: Sequence[Mechanism]) -> Floats:
    """The fit to P alone, a change of volume of either sign, and the double couples; each at the size of the data."""
    rows = data.rows[:, 0] * data.present[:, :1]
    normal = rows.T @ rows
    damping = 0.01 * np.trace(normal) * np.eye(6)
    linear = np.linalg.solve(normal + damping, rows.T @ np.clip(data.moments[:, 0], -3, 3))
    volume = np.array([1.0, 1, 1, 0, 0, 0]) / math.sqrt(3)
    couples = [_NORM * tensor_of(axes_of_plane(each.planes[0])) for each in mechanisms]
    shapes = np.array([linear + 1e-9 * volume, *(sign * volume + 0.1 * np.tanh(linear) for sign in (1, -1)), *couples])
    radiated = np.einsum("swc,kc->ksw", data.rows, shapes) ** 2 * data.present[:, [0, 1, 1]]
    floor = SCATTERED[0] ** 2 * (shapes**2).sum(axis=1)
    sizes = np.sqrt((np.minimum(data.moments**2, 25)).sum() / (radiated.sum(axis=(1, 2)) + floor))
    return np.column_stack([shapes * sizes[:, None], np.zeros(len(shapes))])


def _linearise(data: _Data, unknowns: Floats, scattered: Floats) -> _Fit:
    """A step of reweighted Gauss-Newton. A site's amplification is an error that its two amplitudes share."""
    products, cost, predicted, weights = _accumulate(*data, unknowns, scattered)
    return _Fit(products[:, :7, :7], products[:, :7, 7], cost, predicted, weights, products[:, 7, 7])


@compiled
def _accumulate(
    rows: Floats, moments: Floats, variances: Floats, present: Floats, unknowns: Floats, scattered: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    starts, stations = len(unknowns), len(rows)
    products, cost = np.zeros((starts, 8, 8)), np.zeros(starts)
    predicted, weights = np.empty((starts, stations, 2)), np.empty((starts, stations))
    system, shared = np.empty((2, 8)), np.empty(2)  # seven derivatives and the residual, whitened together
    for k in range(starts):
        bias, floor = unknowns[k, 6], 0.0
        for c in range(6):
            floor += (scattered[k] * unknowns[k, c]) ** 2 / 2
        gain, cost[k] = math.exp(bias), (bias / S_BIAS_SPREAD) ** 2 / 2
        products[k, 6, 6], products[k, 6, 7] = S_BIAS_SPREAD**-2, -bias / S_BIAS_SPREAD**2
        for s in range(stations):
            p = sv = sh = 0.0
            for c in range(6):
                p += rows[s, 0, c] * unknowns[k, c]
                sv += rows[s, 1, c] * unknowns[k, c]
                sh += rows[s, 2, c] * unknowns[k, c]
            shear, volume = math.sqrt(sv**2 + sh**2 + floor), 1.0
            predicted[k, s, 0], predicted[k, s, 1] = p, gain * shear
            for c in range(6):
                system[0, c], system[1, c] = rows[s, 0, c], (sv * rows[s, 1, c] + sh * rows[s, 2, c]) * (gain / shear)
            system[0, 6], system[1, 6] = 0.0, gain * shear
            for wave in range(2):
                system[wave, 7] = moments[s, wave] - predicted[k, s, wave]
                sigma = math.sqrt(variances[s, wave] * predicted[k, s, wave] ** 2 + floor)
                scale, volume = present[s, wave] / sigma, volume * sigma if present[s, wave] else volume
                shared[wave] = SITE_SPREAD * predicted[k, s, wave] * scale
                for c in range(8):
                    system[wave, c] *= scale
            stretch = math.sqrt(1 + shared[0] ** 2 + shared[1] ** 2)
            for c in range(8):
                common = (shared[0] * system[0, c] + shared[1] * system[1, c]) * (1 / (stretch * (stretch + 1)))
                system[0, c], system[1, c] = system[0, c] - shared[0] * common, system[1, c] - shared[1] * common
            squares, freedom = system[0, 7] ** 2 + system[1, 7] ** 2, TAILS + present[s, 0] + present[s, 1]
            weights[k, s] = weight = freedom / (TAILS + squares)
            cost[k] += freedom / 2 * math.log(1 + squares / TAILS) + math.log(stretch * volume)
            for c in range(8):
                of_p, of_s = weight * system[0, c], weight * system[1, c]
                for other in range(8):
                    products[k, c, other] += of_p * system[0, other] + of_s * system[1, other]
    return products, cost, predicted, weights
