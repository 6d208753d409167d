"""The ray of each pick, and when the waves of other events reach its sensor."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pipeline.earth.rays import trace_rays
from pipeline.records import NS_PER_S, PHASES, Arrival, Measurement, Origin
from pipeline.source.observations import Observations

TIME_SHARE, TIME_SAMPLES = 0.04, 8
"""A wave with no pick comes within this share of its travel time of when it is due, and so many samples."""
STEEPEST_GROUND = 0.35
"""Relief over aperture."""


class Path(NamedTuple):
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


class Timetable:
    def __init__(self, seen: Observations) -> None:
        network, origin = seen.network, seen.origin
        origins = [origin, *(each for each in seen.others if each is not origin)]
        sources = np.array([(each.x_km, each.y_km, each.depth_km) for each in origins])
        offsets = network.positions_km - sources[:, None]
        depths_km, ranges_km = network.positions_km[:, 2], np.hypot(offsets[..., 0], offsets[..., 1])
        rays = [trace_rays(seen.model, phase, ranges_km, sources[:, 2, None], depths_km) for phase in PHASES]
        self._seen, self._origins = seen, origins
        self._travel_s = np.stack([each.time_s for each in rays], axis=-1)
        self._due_s = self._travel_s + network.corrections_s
        self._picked: dict[int, dict[tuple[int | None, str], int]] = {}
        self._rivals: dict[int, list[tuple[int, int]]] = {}
        speeds = [seen.model.velocity_km_s(phase, depths_km).tolist() for phase in PHASES]
        # Traced from the other end, a ray that rises to a sensor sets out downwards.
        backs = [
            -trace_rays(seen.model, each, ranges_km[0], depths_km, origin.depth_km).vertical_s_km for each in PHASES
        ]
        distances_km, inside = np.sqrt((offsets[0] ** 2).sum(axis=1)), _is_inside_rock(seen)
        self.paths: list[tuple[Arrival, Path]] = []
        for arrival in origin.arrivals:
            station, column = network.find(arrival.pick.channel, arrival.pick.time_ns), PHASES.index(arrival.pick.phase)
            if station is None or arrival.weight <= 0 or not self._travel_s[0, station, column] > 0:
                continue
            p_ns, s_ns = (self._time_ns(0, station, each)[0] for each in (0, 1))
            path = Path(
                station,
                float(distances_km[station]),
                float(self._travel_s[0, station, column]),
                p_ns,
                s_ns,
                (station, "S") in self._picked[0],
                speeds[column][station],
                min(1.0, abs(float(rays[column].horizontal_s_km[0, station])) * speeds[column][station]),
                bool(backs[column][station] >= 0),
                math.inf if inside else network.stations[station].burial_km,
            )
            self.paths.append((arrival, path))

    def rivals_ns(self, path: Path, measurements: Sequence[Measurement]) -> list[tuple[int, int]]:
        """The earliest and latest time of each wave of another event that made a strong onset at a sensor."""
        if path.station not in self._rivals:
            self._rivals[path.station] = [
                self._time_ns(other, path.station, column)
                for other in range(1, len(self._origins))
                for column in (0, 1)
            ]
        slack_ns, found = round(TIME_SAMPLES * NS_PER_S / measurements[0].rate_hz), []
        for time_ns, doubt_ns in self._rivals[path.station]:
            start_ns, end_ns = time_ns - doubt_ns - slack_ns, time_ns + doubt_ns + slack_ns
            place = bisect_left(measurements, start_ns, key=lambda each: each.time_ns)
            if place < len(measurements) and measurements[place].time_ns <= end_ns:
                found.append((measurements[place].time_ns, end_ns))
        return found

    def _time_ns(self, event: int, station: int, column: int) -> tuple[int, int]:
        """Of one wave, and how far off it may be."""
        origin = self._origins[event]
        if event not in self._picked:
            self._picked[event] = self._picks(origin)
        if (picked := self._picked[event].get((station, PHASES[column]))) is not None:
            return picked, 0
        due_ns = float(self._due_s[event, station, column]) * NS_PER_S
        return origin.time_ns + round(due_ns), round(TIME_SHARE * abs(due_ns))

    def _picks(self, origin: Origin) -> dict[tuple[int | None, str], int]:
        picks = (each.pick for each in origin.arrivals if each.weight > 0)
        return {(self._seen.network.find(each.channel, each.time_ns), each.phase): each.time_ns for each in picks}


def _is_inside_rock(seen: Observations) -> bool:
    """Sensors with no stated burial that are spread in depth as no hillside is: a mine or a specimen."""
    network = seen.network
    if not network.frame.local or any(each.burial_km for each in network.stations):
        return False
    return bool(np.ptp(network.positions_km[:, 2]) > STEEPEST_GROUND * network.aperture_km)
