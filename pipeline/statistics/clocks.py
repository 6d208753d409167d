"""Stations whose clocks are probably wrong.

A wrong clock moves P and S alike. The ground under a station moves S more, by about Vp/Vs, which leaves the origin
time that its P and S point back to (Wadati 1933) where it was. So does an error of the hypocentre.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from statistics import median

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from pipeline.earth.model import VelocityModel
from pipeline.earth.rays import trace_rays
from pipeline.earth.stations import Network
from pipeline.records import NS_PER_S, PHASES, Floats, Ints, Origin
from pipeline.source.averaging import MAD_TO_SIGMA
from pipeline.statistics.offsets import Steady, spread, steady_offsets
from pipeline.statistics.wadati import FEWEST_STATIONS, RunningWadati, phase_pairs

RECENT_EVENTS, STATION_EVENTS = 100, 24
"""A station is judged by so many of the latest that it should have seen, so it takes about half to change a verdict."""
FEWEST_EVENTS = 8
SIGMAS = 4.0
"""By which an offset must stand out from its own error, and from those of the other stations."""
LEAST_SHARE = 0.03
"""Of the station's P travel time. A usual velocity model errs by as much."""
ALIKE = 0.25
"""Onsets are off alike if P and S differ by less than this share of the larger. A site's differ by 0.4 or more."""
SHOWN_SHARE, UNLIKE_SHARE = 0.2, 0.45
"""Picks pull the origin along. Their P and S residuals must each show so much of the offset, and differ by less."""
WAVE_REACH = 2.0
"""A station should have seen an event up to so many times as far as the farthest station that did."""
KEPT_SHARE = 0.7
"""Of these limits, for a fault that is known, so that one near a limit does not come and go."""
IMPOSSIBLE_RATIO = 2.0
"""No ground makes a wave so many times faster or slower than the model."""
FUTURE_S = 2.0
"""Data dated so far beyond the boss's clock cannot be put down to that clock, if it is kept by NTP."""

OnsetTimes = Callable[[Sequence[tuple[int, int]]], Mapping[int, Ints]]
"""Takes spans of time, in order, and gives the sorted times of the onsets in them by the index of their station."""


class ClockFault(Struct, frozen=True):
    station: str
    offset_s: float
    """Positive where the clock is ahead."""
    basis: str
    """`picks`, `onsets` or `data`."""
    events: int = 0

    def __str__(self) -> str:
        why = {
            "picks": f"its P and S are both off by that much in {self.events} recent events",
            "onsets": f"its onsets lie that far from the computed times of {self.events} recent events",
            "data": "its data are dated that far ahead, and the other stations' are not",
        }[self.basis]
        size = f"{abs(self.offset_s):.3g}" if abs(self.offset_s) < 100 else f"{abs(self.offset_s):,.0f}"
        return f"likely clock fault: {self.station} is {size} s {'ahead' if self.offset_s > 0 else 'behind'}; {why}"


class _Table:
    """Recent events by station. Arrays go by [event, station, phase]."""

    def __init__(self, network: Network, model: VelocityModel, origins: Sequence[Origin]) -> None:
        self.times_ns = np.array([each.time_ns for each in origins])
        apart_km = np.array([(each.x_km, each.y_km) for each in origins])[:, None] - network.positions_km[:, :2]
        distances_km, depths_km = np.hypot(*apart_km.T).T, np.array([[each.depth_km] for each in origins])
        rays = [trace_rays(model, phase, distances_km, depths_km, network.positions_km[:, 2]) for phase in PHASES]
        self.travel_s = np.stack([each.time_s for each in rays], axis=-1)
        self.computed_s = self.travel_s + network.corrections_s
        self.residuals_s = np.full(self.travel_s.shape, np.nan)
        wadati = RunningWadati()
        places: dict[object, int | None] = {}
        for row, origin in enumerate(origins):
            wadati.add(phase_pairs(origin.arrivals))
            for arrival in origin.arrivals:
                if (pick := arrival.pick).channel not in places:
                    places[pick.channel] = network.find(pick.channel, pick.time_ns)
                if (index := places[pick.channel]) is not None:
                    self.residuals_s[row, index, PHASES.index(pick.phase)] = arrival.residual_s
        self._vp_vs = wadati.result().value  # the model's may be wrong, which would shift the far stations
        self.picked = np.isfinite(self.residuals_s)
        farthest_s = np.where(self.picked.any(axis=2), self.travel_s[..., 0], 0).max(axis=1, keepdims=True)
        self.in_reach = self.travel_s[..., 0] <= WAVE_REACH * farthest_s

    def origin_shifts_s(self) -> Floats:
        """By event and station: the origin time that its P and S point back to, against that of the median station."""
        p_s, s_s = np.moveaxis(self.travel_s + self.residuals_s, -1, 0)
        if not self._vp_vs or self._vp_vs <= 1:
            return np.full(p_s.shape, np.nan)
        shifts_s: Floats = p_s - (s_s - p_s) / (self._vp_vs - 1)
        for row in shifts_s:
            known = row[np.isfinite(row)]
            row -= median(known) if len(known) >= FEWEST_STATIONS else np.nan
        return shifts_s


def clock_faults(
    network: Network,
    model: VelocityModel,
    origins: Sequence[Origin],
    onset_times: OnsetTimes,
    reach_s: float,
    known: Collection[str] = (),
) -> list[ClockFault]:
    """From the latest origins, in time order. `reach_s` is the largest offset to look for."""
    if len(origins) < FEWEST_EVENTS:
        return []
    table = _Table(network, model, origins[-RECENT_EVENTS:])
    names = [station.name for station in network.stations]
    ease = [KEPT_SHARE if name in known else 1.0 for name in names]
    found = {index: (steady, "picks") for index, steady in _by_picks(table, ease)}
    found |= {index: (steady, "onsets") for index, steady in _by_onsets(table, onset_times, reach_s, ease)}
    faults = {names[i]: ClockFault(names[i], each.offset_s, basis, each.events) for i, (each, basis) in found.items()}
    return [faults[name] for name in sorted(faults)]


def _by_picks(table: _Table, ease: Sequence[float]) -> Iterator[tuple[int, Steady]]:
    """For an offset that the associator tolerates."""
    shifts_s = table.origin_shifts_s()
    rows = _latest(np.isfinite(shifts_s))
    offsets_s = {index: float(np.median(shifts_s[own, index])) for index, own in rows.items()}
    if len(offsets_s) <= FEWEST_STATIONS:
        return
    for index, offset_s in offsets_s.items():
        own = rows[index]
        error_s = 1.25 * spread(shifts_s[own, index]) / math.sqrt(len(own))  # of a median
        usual_s = MAD_TO_SIGMA * median(abs(each) for other, each in offsets_s.items() if other != index)
        least_s = max(SIGMAS * error_s, SIGMAS * usual_s, LEAST_SHARE * np.median(table.travel_s[own, index, 0]))
        if abs(offset_s) > ease[index] * least_s:
            p, s = np.median(table.residuals_s[own, index], axis=0) / offset_s
            if min(p, s) > ease[index] * SHOWN_SHARE and ease[index] * abs(s - p) < UNLIKE_SHARE:
                yield index, Steady(offset_s, len(own))


def _by_onsets(
    table: _Table, onset_times: OnsetTimes, reach_s: float, ease: Sequence[float]
) -> Iterator[tuple[int, Steady]]:
    """For a station that mostly lacks a P or an S pick."""
    whole = table.picked.all(axis=2)
    rows = {index: own for index, own in _latest(table.in_reach).items() if whole[own, index].mean() <= 0.5}
    reach_ns = round((reach_s + table.computed_s.max()) * NS_PER_S)
    usual_s = MAD_TO_SIGMA * float(np.median(np.abs(table.residuals_s[table.picked])))
    wanted_ns = sorted({int(ns) for own in rows.values() for ns in table.times_ns[own]})
    onsets_ns = onset_times([(ns - reach_ns, ns + reach_ns) for ns in wanted_ns])
    for index in rows.keys() & onsets_ns.keys():
        own, times_ns = rows[index], onsets_ns[index]
        lapses_s = [
            (times_ns[slice(*np.searchsorted(times_ns, (ns - reach_ns, ns + reach_ns)))] - ns) / NS_PER_S
            for ns in table.times_ns[own]
        ]
        p_travel_s, s_travel_s = np.median(table.travel_s[own, index], axis=0)
        tolerance_s = max(2 * usual_s, LEAST_SHARE * p_travel_s)
        p, s = steady_offsets(lapses_s, table.computed_s[own, index], tolerance_s, reach_s, FEWEST_EVENTS)
        if sum(each.events for each in (p, s) if each) <= table.picked[own, index].sum():
            continue
        if p and s:
            alike = ease[index] * abs(s.offset_s - p.offset_s) < ALIKE * max(abs(p.offset_s), abs(s.offset_s))
            if alike and abs(p.offset_s) > ease[index] * 2 * tolerance_s:
                yield index, p
        elif one := p or s:  # then only an impossible time tells a clock from a site
            lapse_s = (p_travel_s if p else s_travel_s) + one.offset_s
            if not p_travel_s / IMPOSSIBLE_RATIO < lapse_s < s_travel_s * IMPOSSIBLE_RATIO:
                yield index, one


def _latest(usable: NDArray[np.bool_]) -> dict[int, Ints]:
    """The events to judge each station by, where there are enough."""
    rows = {index: np.flatnonzero(own)[-STATION_EVENTS:] for index, own in enumerate(usable.T)}
    return {index: own for index, own in rows.items() if len(own) >= FEWEST_EVENTS}


def running_ahead(lags_s: Mapping[str, float], earlier_s: Mapping[str, float], slack_s: float) -> list[ClockFault]:
    """From how far each live station's data is behind the boss's clock, now and a while ago.

    `slack_s` is by how much sound stations may differ. The boss's clock may be the wrong one, so it can only confirm
    what the other stations say. A lead that changes is theirs: they are catching up, or falling silent.
    """
    if min(len(lags_s), len(earlier_s)) < FEWEST_STATIONS:
        return []
    usual_s, before_s, found = median(lags_s.values()), median(earlier_s.values()), []
    for station in sorted(lags_s.keys() & earlier_s.keys()):
        lag_s, lead_s = lags_s[station], usual_s - lags_s[station]
        future = max(lag_s, earlier_s[station]) < -FUTURE_S and usual_s >= 0
        steady = max(abs(before_s - earlier_s[station] - lead_s), abs(earlier_s[station] - lag_s)) < slack_s / 2
        if future or (lead_s > slack_s and steady and not -FUTURE_S <= lag_s <= slack_s):
            found.append(ClockFault(station, -lag_s if future and usual_s <= slack_s else lead_s, "data"))
    return found
