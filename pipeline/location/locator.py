"""The locator: picks become readings for either method, and its solution an origin with errors and a grade."""

import math
from collections.abc import Sequence

import numpy as np

from pipeline.earth.model import VelocityModel
from pipeline.earth.rays import ray_table, takeoff_deg, trace_rays
from pipeline.earth.stations import Network
from pipeline.location import uncertainty
from pipeline.location.descent import IS_S, RESIDUAL, TIME, TRAVEL, UNKNOWNS, Problem, linearise
from pipeline.location.ground import Ground, typical_velocities
from pipeline.location.inglada import Inglada
from pipeline.location.settings import LocatorSettings
from pipeline.location.solution import Quality, Solution, Solver
from pipeline.location.solution import Unlocatable as Unlocatable
from pipeline.records import NS_PER_S, PHASES, Arrival, Floats, Ints, Origin, Pick

LEAST_STATIONS = 3
"""Two leave a whole circle of solutions, however many picks they have."""


class Locator:
    """Locates events on one network. It keeps no state between them, so threads may share it."""

    def __init__(self, network: Network, model: VelocityModel, settings: LocatorSettings | None = None) -> None:
        settings = settings or LocatorSettings()
        self._network, self._ground = network, Ground(network, settings)
        self._vp_km_s, self._vp_over_vs = typical_velocities(network, model)
        self._inglada = Inglada(network, model, settings) if settings.kind == "inglada" else None
        self._model = model = self._inglada.model if self._inglada else model
        self._tables = ray_table(model, "P"), ray_table(model, "S")

    def locate(self, picks: Sequence[Pick], start_km: tuple[float, float, float] | None = None) -> Origin:
        """Find the origin, with an arrival for each pick of a known station, in the order given.

        A start (x, y, depth) near the answer saves the search. Raises `Unlocatable`.
        """
        network = self._network
        known = [(pick, at) for pick in picks if (at := network.find(pick.channel, pick.time_ns)) is not None]
        # Sums are taken in an order of our own, so that the caller's cannot change even the last digit.
        keys = [(pick.time_ns, at, pick.phase == "S", pick.sigma_s or 0.0, pick.weight) for pick, at in known]
        order = sorted((i for i, key in enumerate(keys) if key[4] > 0), key=keys.__getitem__)
        self._check({keys[i][1:3] for i in order}, unknown=len(picks) - len(known))

        zero_ns = keys[order[len(order) // 2]][0]
        table = np.array([((key[0] - zero_ns) / NS_PER_S, *key[1:]) for key in keys], float)
        stations, phases = table[:, 1].astype(np.int64), table[:, 2].astype(np.int64)
        readings = np.empty((len(known), 5))
        readings[:, :3], readings[:, IS_S] = network.positions_km[stations], phases
        readings[:, TIME] = table[:, 0] - network.corrections_s[stations, phases]
        used = np.array(order)
        sigmas_s, grades = table[used, 3], table[used, 4]
        if sigmas_s.any() and not sigmas_s.all():
            sigmas_s[sigmas_s == 0] = np.median(sigmas_s[sigmas_s > 0])

        quality = Quality(sigmas_s, grades, (2 * stations + phases)[used])
        if self._inglada:
            readings, solution = self._inglada.solve(readings, used, quality)
        else:
            problem = Problem(*self._tables, readings[used])
            solver = Solver(problem, quality, self._ground, self._vp_km_s, self._vp_over_vs)
            solution = solver.solve(None if start_km is None else np.array(start_km, float))
        if not (np.isfinite(solution.fit.point).all() and np.isfinite(solution.covariance).all()):
            raise Unlocatable("no hypocentre fits its picks")
        return self._origin([pick for pick, _ in known], readings, stations, used, solution, zero_ns)

    def _check(self, paths: set[tuple[int, bool]], unknown: int) -> None:
        places = {(each.x_km, each.y_km, each.depth_km) for each in (self._network.stations[at] for at, _ in paths)}
        if len(paths) < UNKNOWNS or len(places) < LEAST_STATIONS:
            raise Unlocatable(
                f"too few picks: {len(paths)} usable at {len(places)} stations, "
                f"where {UNKNOWNS} at {LEAST_STATIONS} are needed"
                + (f" ({unknown} more are at unknown stations)" if unknown else "")
            )

    def _origin(
        self, picks: list[Pick], readings: Floats, stations: Ints, used: Ints, solution: Solution, zero_ns: int
    ) -> Origin:
        fit, covariance, freedom = solution.fit, solution.covariance, solution.freedom
        x_km, y_km, depth_km, time_s = fit.point.tolist()
        latitude, longitude = self._network.frame.to_degrees(x_km, y_km)
        north_deg = self._north_deg(x_km, y_km, latitude, longitude)

        rows, weights = np.empty((len(picks), fit.rows.shape[1])), np.zeros(len(picks))
        if len(used) < len(picks):
            rows = linearise(Problem(*self._tables, readings), fit.point)
        rows[used], weights[used] = fit.rows, np.sqrt(solution.weights / solution.weights.max())
        east, north, down = (readings[:, :3] - fit.point[:3]).T
        distances, azimuths = np.hypot(east, north), (np.degrees(np.arctan2(east, north)) - north_deg) % 360
        takeoffs = takeoff_deg(np.hypot(rows[:, 0], rows[:, 1]), rows[:, 2])
        # A ray comes from where its reverse would take off.
        p_deg, s_deg = (trace_rays(self._model, at, distances, readings[:, 2], depth_km).takeoff_deg for at in PHASES)
        incidences = np.where(readings[:, IS_S], s_deg, p_deg)
        columns = (rows[:, RESIDUAL], weights, distances, azimuths, takeoffs, incidences)

        kept = used[solution.weights > 0]
        by_station = dict(zip(stations[kept].tolist(), azimuths[kept].tolist(), strict=True))
        gap_deg, secondary_gap_deg = uncertainty.gaps_deg(list(by_station.values()))
        slants_km, nearest = np.hypot(distances, down)[kept], kept[distances[kept].argmin()]
        mean_km, mean_s = float(slants_km.sum()) / len(kept), float(rows[kept, TRAVEL].sum()) / len(kept)
        rms_s = math.sqrt(fit.misfit / solution.weights.sum())
        horizontal_km = uncertainty.horizontal_error_km(covariance, freedom)
        vertical_km, error_s = (math.sqrt(covariance[i, i] * uncertainty.region_size(1, freedom)) for i in (2, 3))
        resolved = solution.constrained and uncertainty.resolves(vertical_km, float(np.abs(down[kept]).max()), mean_km)
        return Origin(
            time_ns=zero_ns + round(time_s * NS_PER_S),
            latitude=latitude,
            longitude=longitude,
            depth_km=depth_km,
            x_km=x_km,
            y_km=y_km,
            rms_s=rms_s,
            time_error_s=error_s,
            horizontal_error_km=horizontal_km,
            depth_error_km=vertical_km,
            ellipsoid=uncertainty.ellipsoid(covariance[:3, :3], freedom, north_deg),
            depth_resolved=resolved,
            gap_deg=gap_deg,
            secondary_gap_deg=secondary_gap_deg,
            nearest_km=float(distances[nearest]),
            grade=uncertainty.grade(
                uncertainty.solution_class(rms_s / mean_s, horizontal_km / mean_km, vertical_km / mean_km),
                uncertainty.geometry_class(
                    len(kept), gap_deg, float(distances[nearest]), abs(float(down[nearest])), mean_km
                ),
                resolved,
            ),
            arrivals=tuple(map(Arrival, picks, *(column.tolist() for column in columns))),
        )

    def _north_deg(self, x_km: float, y_km: float, latitude: float, longitude: float) -> float:
        """Where the meridian points in the frame. A local frame's own y axis is its north."""
        if self._network.frame.local:
            return 0.0
        sign = -1 if latitude > 0 else 1  # step towards the equator, never over a pole
        x_step, y_step = self._network.frame.to_km(latitude + sign * 1e-3, longitude)
        return math.degrees(math.atan2(sign * (x_step - x_km), sign * (y_step - y_km)))
