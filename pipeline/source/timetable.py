"""When each event's waves reach each station, and the ray of each pick."""

import math
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from pipeline.earth.model import Rays, VelocityModel
from pipeline.earth.rays import trace_rays
from pipeline.earth.stations import Network
from pipeline.records import NS_PER_S, PHASES, Arrival, Floats, Ints, Origin
from pipeline.source.observations import Observations

TIME_SHARE, TIME_SAMPLES = 0.04, 8
"""A wave with no pick comes within this share of its travel time of when it is due, and so many samples."""
STEEPEST_GROUND = 0.35
"""Relief over aperture."""


class Path(Struct, frozen=True):
    station: int
    distance_km: float
    """In a straight line."""
    travel_s: float
    p_ns: int
    s_ns: int
    """Picked at this station, or else due."""
    s_picked: bool
    station_km_s: float
    sine: float
    """Of the angle of incidence."""
    rising: bool
    """The ray reaches the sensor from below."""
    burial_km: float
    """Infinite inside a volume of rock."""


class Timetable(NamedTuple):
    """Of one event. Arrays go by station, then by phase."""

    origin_ns: int
    ranges_km: Floats
    travel_s: Floats
    horizontal_s_km: Floats
    times_ns: Ints
    """Picked, or else due; and then how far off that may be."""
    counted: list[tuple[Arrival, int]]
    """The arrivals that have a say, with their stations."""


def due_s(origin: Origin, network: Network, model: VelocityModel) -> Floats:
    """A row of predicted P and S times after the origin for each station, corrections included."""
    return np.column_stack([each.time_s for each in _rays(origin, network, model)[1]]) + network.corrections_s


def _rays(origin: Origin, network: Network, model: VelocityModel) -> tuple[Floats, list[Rays]]:
    """Each station's epicentral distance, and the rays of each phase."""
    east_km, north_km, depths_km = network.positions_km.T
    ranges_km = np.hypot(east_km - origin.x_km, north_km - origin.y_km)
    return ranges_km, [trace_rays(model, phase, ranges_km, origin.depth_km, depths_km) for phase in PHASES]


def timetables(seen: Observations) -> list[Timetable]:
    """The event's own first."""
    origins = [seen.origin, *(each for each in seen.others if each is not seen.origin)]
    return [seen.memo.once(_timetable, each, seen.network, seen.model) for each in origins]


def _timetable(origin: Origin, network: Network, model: VelocityModel) -> Timetable:
    ranges_km, (p, s) = _rays(origin, network, model)
    travel_s = np.column_stack([p.time_s, s.time_s])
    due_ns = (travel_s + network.corrections_s) * NS_PER_S
    times_ns = np.rint(np.stack([due_ns, TIME_SHARE * np.abs(due_ns)], axis=-1)).astype(np.int64)
    times_ns[..., 0] += origin.time_ns
    counted = []
    for arrival in origin.arrivals:
        pick = arrival.pick
        if arrival.weight > 0 and (station := network.find(pick.channel, pick.time_ns)) is not None:
            column = PHASES.index(pick.phase)
            times_ns[station, column, 0], times_ns[station, column, 1] = pick.time_ns, 0
            counted.append((arrival, station))
    horizontal_s_km = np.column_stack([p.horizontal_s_km, s.horizontal_s_km])
    return Timetable(origin.time_ns, ranges_km, travel_s, horizontal_s_km, times_ns, counted)


def paths(seen: Observations, own: Timetable) -> list[tuple[Arrival, Path]]:
    network, origin, inside = seen.network, seen.origin, seen.memo.once(_is_inside_rock, seen.network)
    depths_km = network.positions_km[:, 2]
    speeds = seen.memo.once(_speeds_km_s, network, seen.model)
    # Traced from the other end, a ray that rises to a sensor sets out downwards.
    backs = [trace_rays(seen.model, phase, own.ranges_km, depths_km, origin.depth_km) for phase in PHASES]
    rising = np.column_stack([each.vertical_s_km <= 0 for each in backs])
    sines = np.minimum(1, np.abs(own.horizontal_s_km) * speeds)
    rays = np.stack([own.travel_s, speeds, sines, rising], axis=-1).tolist()
    distances_km = np.hypot(own.ranges_km, depths_km - origin.depth_km).tolist()
    times_ns, with_s = own.times_ns[..., 0].tolist(), {index for each, index in own.counted if each.pick.phase == "S"}
    found = []
    for arrival, index in own.counted:
        travel_s, km_s, sine, rises = rays[index][PHASES.index(arrival.pick.phase)]
        (p_ns, s_ns), burial_km = times_ns[index], math.inf if inside else network.stations[index].burial_km
        path = Path(index, distances_km[index], travel_s, p_ns, s_ns, index in with_s, km_s, sine, rises > 0, burial_km)
        if travel_s > 0:
            found.append((arrival, path))
    return found


def _speeds_km_s(network: Network, model: VelocityModel) -> Floats:
    return np.column_stack([model.velocity_km_s(phase, network.positions_km[:, 2]) for phase in PHASES])


def _is_inside_rock(network: Network) -> bool:
    """Sensors with no stated burial that are spread in depth as no hillside is: a mine or a specimen."""
    if not network.frame.local or any(each.burial_km for each in network.stations):
        return False
    return bool(np.ptp(network.positions_km[:, 2]) > STEEPEST_GROUND * network.aperture_km)
