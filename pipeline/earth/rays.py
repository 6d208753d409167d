"""Exact first arrivals in flat layers, each uniform or with a linear gradient.

A ray of horizontal slowness p takes p·X + τ(p) to cover the distance X, and both its delay τ and its own offset
have closed forms in such layers (Shearer 2009, Introduction to Seismology, chapter 4). The first arrival is the
earliest of the direct ray, the head waves and the rays that turn in a gradient, below the two ends or above them.
Here a ray is named by its apparent velocity 1/p, so that a grazing ray has a cosine of exactly zero.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from pipeline.compiled import compiled
from pipeline.earth.model import Rays, VelocityModel
from pipeline.errors import InputError
from pipeline.records import Floats, Phase

# Columns of a ray table, which has a row for each layer. From LEGS on, row k holds for each layer i the delay and
# the offset of the ray that grazes the top of k, between there and the top of i.
TOP, BOTTOM, VELOCITY, GRADIENT, GRAZING, LEGS = range(6)
ENDLESS_KM = 1e9
FLAT_TANGENT = 1e9
"""A ray this far from the vertical is horizontal to within rounding."""
TURNING_SAMPLES = 6
"""Brackets for each gradient layer. A fold of the travel-time curve that hides in one is a late arrival."""


def trace_rays(
    model: VelocityModel, phase: Phase, distance_km: ArrayLike, source_depth_km: ArrayLike, receiver_depth_km: ArrayLike
) -> Rays:
    """First arrivals over epicentral distances. The three arrays broadcast against each other."""
    shape = 3, *np.broadcast(distance_km, source_depth_km, receiver_depth_km).shape
    ends, out = np.empty(shape), np.empty(shape)
    ends[0], ends[1], ends[2] = distance_km, source_depth_km, receiver_depth_km
    _trace_all(ray_table(model, phase), ends.reshape(3, -1), out.reshape(3, -1))
    time_s, horizontal, vertical = out[0, ...], out[1, ...], out[2, ...]
    return Rays(time_s, horizontal, vertical, takeoff_deg(horizontal, vertical))


def takeoff_deg(horizontal_s_km: Floats, vertical_s_km: Floats) -> Floats:
    """The angle from straight down. A ray leaves downwards if a deeper source would arrive sooner."""
    return np.asarray(np.degrees(np.arctan2(horizontal_s_km, -vertical_s_km)))


@lru_cache(maxsize=16)
def ray_table(model: VelocityModel, phase: Phase) -> Floats:
    """What `first_arrival` needs of a model, for compiled callers."""
    profile = model.profile(phase)
    if profile[-1, 2] < 0:
        raise InputError(f"the last layer of the velocity model has no bottom, so its {phase} gradient cannot be < 0")
    profile = np.vstack([(-ENDLESS_KM, profile[0, 1], 0.0), profile])
    table = np.zeros((len(profile), LEGS + 2 * len(profile)))
    table[:, [TOP, VELOCITY, GRADIENT]] = profile
    table[:, BOTTOM] = [*profile[1:, 0], ENDLESS_KM]
    _tabulate_legs(table)
    return table


@compiled
def _velocity(table: Floats, layer: int, depth_km: float) -> float:
    velocity: float = table[layer, VELOCITY] + table[layer, GRADIENT] * (depth_km - table[layer, TOP])
    return velocity


@compiled
def _cross(thickness_km: float, first: float, last: float, apparent: float) -> tuple[float, float]:
    """Delay and offset across a slab, given the velocities at its faces. Both are infinite if it is too fast."""
    if thickness_km <= 0:
        return 0.0, 0.0
    if max(first, last) > apparent:
        return math.inf, math.inf
    cos_first = math.sqrt((apparent - first) * (apparent + first))  # both cosines are times `apparent`
    if first == last:
        return thickness_km * cos_first / (first * apparent), thickness_km * first / cos_first
    cos_last = math.sqrt((apparent - last) * (apparent + last))
    tangent, rise = (first + last) / (cos_first + cos_last), last - first
    # ln(v2 (1 + cos1) / (v1 (1 + cos2))) / g, arranged to stay exact as g vanishes
    logarithm = math.log1p(rise / first) + math.log1p(rise * tangent / (apparent + cos_last))
    return thickness_km * (logarithm / rise - tangent / apparent), thickness_km * tangent


@compiled
def _tabulate_legs(table: Floats) -> None:
    for k in range(1, len(table)):
        table[k, GRAZING] = max(table[k, VELOCITY], _velocity(table, k - 1, table[k, TOP]))
        for direction in (-1, 1):
            for i in range(k + direction, len(table) if direction > 0 else 0, direction):
                layer = min(i, i - direction)
                top, bottom = table[layer, TOP], table[layer, BOTTOM]
                leg = _cross(bottom - top, table[layer, VELOCITY], _velocity(table, layer, bottom), table[k, GRAZING])
                table[k, LEGS + 2 * i] = table[k, LEGS + 2 * (i - direction)] + leg[0]
                table[k, LEGS + 2 * i + 1] = table[k, LEGS + 2 * (i - direction) + 1] + leg[1]


@compiled
def _between(table: Floats, one_km: float, other_km: float, apparent: float) -> tuple[float, float]:
    """Delay and offset between two depths, for a ray known to get through: only rounding is clipped."""
    upper, lower = min(one_km, other_km), max(one_km, other_km)
    delay = offset = 0.0
    for i in range(len(table)):
        top, bottom = max(table[i, TOP], upper), min(table[i, BOTTOM], lower)
        if top >= lower:
            break
        if bottom > top:
            first, last = min(_velocity(table, i, top), apparent), min(_velocity(table, i, bottom), apparent)
            leg = _cross(bottom - top, first, last, apparent)
            delay, offset = delay + leg[0], offset + leg[1]
    return delay, offset


@compiled
def _fastest(table: Floats, upper_km: float, lower_km: float) -> float:
    """The highest velocity strictly between two depths; 0 if they are equal."""
    fastest = 0.0
    for i in range(len(table)):
        top, bottom = max(table[i, TOP], upper_km), min(table[i, BOTTOM], lower_km)
        if top >= lower_km:
            break
        if bottom > top:
            fastest = max(fastest, _velocity(table, i, top), _velocity(table, i, bottom))
    return fastest


@compiled
def _direct(table: Floats, distance_km: float, upper_km: float, lower_km: float, first: int, last: int) -> float:
    """The horizontal slowness of the ray that joins two depths, in layers `first` and `last`, without turning.

    The offset is concave in the ray's tangent at the fastest depth, so Newton's method from 0 cannot overshoot.
    """
    slowness = 1 / _fastest(table, upper_km, lower_km)
    tangent = 0.0
    for _ in range(60):
        spread = slope = 0.0
        for i in range(first, last + 1):
            top, bottom = max(table[i, TOP], upper_km), min(table[i, BOTTOM], lower_km)
            if bottom > top:
                ratio_top = ratio_bottom = _velocity(table, i, top) * slowness
                root_top = root_bottom = math.sqrt(1 + max(1 - ratio_top**2, 0.0) * tangent**2)
                if table[i, GRADIENT] != 0:
                    ratio_bottom = _velocity(table, i, bottom) * slowness
                    root_bottom = math.sqrt(1 + max(1 - ratio_bottom**2, 0.0) * tangent**2)
                product = root_top * root_bottom
                part = (bottom - top) * (ratio_top + ratio_bottom) / ((root_top + root_bottom) * product)
                spread, slope = spread + part * product, slope + part
        step = (distance_km - tangent * spread) / slope
        tangent = min(tangent + step, FLAT_TANGENT)
        if step <= 1e-4 * tangent or tangent == FLAT_TANGENT:  # what remains is about the square of the last step
            break
    return slowness * tangent / math.sqrt(1 + tangent**2)


@compiled
def _turn(
    table: Floats, layer: int, entry_km: float, source_km: float, receiver_km: float, apparent: float
) -> tuple[float, float]:
    """Delay and offset of a ray that goes on from `entry_km` until it turns, and comes back."""
    velocity = _velocity(table, layer, entry_km)
    bend = _cross(2 * (apparent - velocity) / abs(table[layer, GRADIENT]), velocity, apparent, apparent)
    out, back = _between(table, source_km, entry_km, apparent), _between(table, receiver_km, entry_km, apparent)
    return out[0] + bend[0] + back[0], out[1] + bend[1] + back[1]


@compiled
def _turning(
    table: Floats, layer: int, distance_km: float, source_km: float, receiver_km: float, best_s: float
) -> tuple[float, float]:
    """Time and apparent velocity of the first ray that turns in a layer, if it beats `best_s`; else that and 0."""
    upper, lower, gradient = min(source_km, receiver_km), max(source_km, receiver_km), table[layer, GRADIENT]
    entry = max(table[layer, TOP], lower) if gradient > 0 else min(table[layer, BOTTOM], upper)
    end = table[layer, BOTTOM] if gradient > 0 else table[layer, TOP]
    least = max(_fastest(table, min(upper, entry), max(lower, entry)), _velocity(table, layer, entry))
    most = min(_velocity(table, layer, end), math.hypot(least, 0.51 * gradient * distance_km))
    if most <= least:
        return best_s, 0.0
    delay, offset = _turn(table, layer, entry, source_km, receiver_km, least)
    if delay + distance_km / most >= best_s:
        return best_s, 0.0
    # The offset inside the layer is linear in w = √(apparent² − least²), which suits the secant method.
    width, found = math.sqrt(most**2 - least**2) / TURNING_SAMPLES, 0.0
    for sample in range(TURNING_SAMPLES):
        low, high, short = sample * width, (sample + 1) * width, offset - distance_km
        offset = _turn(table, layer, entry, source_km, receiver_km, math.hypot(least, high))[1]
        over = offset - distance_km
        if not short <= 0 < over:
            continue
        for _ in range(40):  # the Illinois rule (Dowell and Jarratt 1971)
            middle = (low * over - high * short) / (over - short)
            apparent = math.hypot(least, middle)
            delay, reach = _turn(table, layer, entry, source_km, receiver_km, apparent)
            miss = reach - distance_km
            if abs(miss) <= 1e-8 * distance_km:
                break
            low, short = (high, over) if miss * over < 0 else (low, short / 2)
            high, over = middle, miss
        if delay + distance_km / apparent < best_s:
            best_s, found = delay + distance_km / apparent, apparent
    return best_s, found


@compiled
def first_arrival(
    table: Floats, distance_km: float, source_km: float, receiver_km: float
) -> tuple[float, float, float]:
    """The time, and its derivatives by distance and by source depth."""
    source = receiver = 0
    for i in range(1, len(table)):
        source += table[i, TOP] <= source_km
        receiver += table[i, TOP] <= receiver_km
    upper, lower = min(source_km, receiver_km), max(source_km, receiver_km)
    first, last = min(source, receiver), max(source, receiver)
    at_source, at_receiver = _velocity(table, source, source_km), _velocity(table, receiver, receiver_km)

    if upper == lower:
        slowness, time_s = 1 / at_source, distance_km / at_source
    elif first == last and table[first, GRADIENT] == 0:
        length_km = math.hypot(distance_km, lower - upper)
        slowness, time_s = distance_km / (length_km * at_source), length_km / at_source
    else:
        slowness = _direct(table, distance_km, upper, lower, first, last)
        time_s = slowness * distance_km + _between(table, upper, lower, 1 / max(slowness, 1e-12 / at_source))[0]
    toward = receiver_km - source_km  # positive if the ray leaves downwards

    for k in range(1, len(table)):
        grazing = table[k, GRAZING]
        one, other = source + (k > source), receiver + (k > receiver)  # the interfaces next to each end, on the way
        head_s = distance_km / grazing + table[k, LEGS + 2 * one] + table[k, LEGS + 2 * other]
        offset = table[k, LEGS + 2 * one + 1] + table[k, LEGS + 2 * other + 1]
        if head_s < time_s and offset <= distance_km:
            start_km, end_km = table[one, TOP], table[other, TOP]
            start = _cross(abs(start_km - source_km), at_source, _velocity(table, source, start_km), grazing)
            end = _cross(abs(end_km - receiver_km), at_receiver, _velocity(table, receiver, end_km), grazing)
            if head_s + start[0] + end[0] < time_s and offset + start[1] + end[1] <= distance_km:
                time_s, slowness, toward = head_s + start[0] + end[0], 1 / grazing, table[k, TOP] - source_km

    for k in range(1, len(table)):
        if (table[k, GRADIENT] > 0 and k >= last) or (table[k, GRADIENT] < 0 and table[k, TOP] < upper):
            time_s, apparent = _turning(table, k, distance_km, source_km, receiver_km, time_s)
            if apparent > 0:
                slowness, toward = 1 / apparent, table[k, GRADIENT]

    if toward < 0 and source_km == table[source, TOP]:
        at_source = _velocity(table, source - 1, source_km)
    vertical = math.sqrt(max(1 / at_source**2 - slowness**2, 0.0)) if toward != 0 else 0.0
    return time_s, slowness, -vertical if toward > 0 else vertical


@compiled
def _trace_all(table: Floats, ends: Floats, out: Floats) -> None:
    for i in range(ends.shape[1]):
        out[0, i], out[1, i], out[2, i] = first_arrival(table, ends[0, i], ends[1, i], ends[2, i])
