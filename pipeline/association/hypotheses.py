"""What one onset may be a part of: a local event at this place or that, or a plane wave."""

from functools import lru_cache

import numpy as np
from msgspec import Struct

from pipeline.association.evidence import weigh
from pipeline.association.geometry import Geometry
from pipeline.association.planes import weigh_plane
from pipeline.association.scene import Scene
from pipeline.association.search import VOTERS, Forecast, forecast, root_cells, search
from pipeline.association.votes import CHANCE, ONSET
from pipeline.location.descent import UNKNOWNS
from pipeline.location.locator import LEAST_STATIONS
from pipeline.records import Floats, Ints

SEED_LEAN = 0.25
"""A seed is not tried as a phase that it leans away from so far."""
FITS, RUNNER_UP, RUNNER_UP_SHARE = 3, 3.0, 0.6
"""So many cells are refined at most: those that come this close to the best one's log odds, or have this share."""
LOPSIDED = 0.6
"""An event with this share of one phase is also tried as the other."""
REFIT_SHARE = 0.05
"""Of the station spacing: how well a source is taken to be known when it is weighed again."""
PLANE_HANDICAP = 2.0
"""Local events are the more common, so a plane wave must beat one by this much..."""
SLOW_PERIOD_S, SLOW_ODDS = 0.28, 1.5
"""...unless most P onsets are this slow, as a long path through the Earth leaves them. Then a later swing may
be posing as S, so the plane is set against the P picks alone, and each adds this much to it."""
ECHO_ODDS = 8.0
"""Conversions and reflections line up across stations as chance does not. An event all in shadow loses this much."""
CACHED_STATIONS = 256

Fit = tuple[float, Floats, Floats]
"""Evidence, source and table of votes."""


class Explanation(Struct, frozen=True, eq=False):
    evidence: float
    plane: bool
    source: Floats
    """x, y, depth and origin time; of a plane wave, its slowness vector and a time."""
    table: Floats
    onsets: Ints
    phases: Ints
    rates: Floats
    """Of its onsets, when it was weighed."""
    shadowed: float
    """How far its onsets lie in the coda of better explanations, 0 to 1."""


class Hypotheses:
    """`first_rates` are always the scene's rates before any shadow fell, and `floor` the least useful evidence."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._around = lru_cache(CACHED_STATIONS)(self._surroundings)

    def from_seed(self, scene: Scene, first_rates: Floats, seed: int, floor: float) -> list[Explanation]:
        fits = self._search(
            scene, seed, [phase for phase in (0, 1) if scene.leans[seed, phase] > SEED_LEAN], floor, FITS
        )
        if not fits:
            return []
        evidence, _, table = max(fits, key=lambda fit: fit[0])
        phases = _picked(table)[1]
        for only in (0, 1):
            # S waves alone, from depth, sweep across a network much as P waves do from near the surface.
            if evidence > 0 and (phases != only).sum() > LOPSIDED * len(phases):
                narrowed = scene._replace(leans=scene.leans * [1 - only, only])
                fits += [
                    self._refit(scene, fit[1], seed, only) for fit in self._search(narrowed, seed, [only], floor, 1)
                ]
        return self._judge(scene, first_rates, seed, fits, floor)

    def again(self, scene: Scene, first_rates: Floats, old: Explanation, floor: float) -> Explanation | None:
        """What is left of an explanation, once a better one has taken or shadowed some of its onsets."""
        rates = scene.rates[old.onsets]
        if (rates < np.inf).sum() < LEAST_STATIONS:
            return None
        seed, phase = int(old.onsets[rates.argmin()]), int(old.phases[rates.argmin()])
        fits = self._search(scene, seed, [0], floor, 1) if old.plane else [self._refit(scene, old.source, seed, phase)]
        return max(self._judge(scene, first_rates, seed, fits, floor), key=lambda each: each.evidence, default=None)

    def _search(self, scene: Scene, seed: int, phases: list[int], floor: float, most: int) -> list[Fit]:
        geometry, (voters, shells) = self._geometry, self._around(int(scene.stations[seed]))
        cells = [
            (*search(geometry, scene, seed, phase, voters, roots, floor), phase)
            for phase in phases
            for roots in shells[phase]
        ]
        cells.sort(key=lambda each: -each[0])
        least = min(cells[0][0] - RUNNER_UP, RUNNER_UP_SHARE * cells[0][0])
        return [weigh(geometry, scene, cell, seed, phase) for score, cell, phase in cells[:most] if score > least]

    def _refit(self, scene: Scene, source: Floats, seed: int, phase: int) -> Fit:
        cell = np.array([*source[:3], REFIT_SHARE * self._geometry.spacing_km, source[3]])
        return weigh(self._geometry, scene, cell, seed, phase)

    def _judge(self, scene: Scene, first_rates: Floats, seed: int, fits: list[Fit], floor: float) -> list[Explanation]:
        """The local sources that are good enough, or the plane wave through the seed if that beats them all."""
        if not fits:
            return []
        evidence, _, table = max(fits, key=lambda fit: fit[0])
        onsets, phases = _picked(table)
        slow = 2 * (scene.periods_s[onsets[phases == 0]] > SLOW_PERIOD_S).sum() > (phases == 0).sum()
        if slow:
            seed = int(onsets[phases == 0][scene.rates[onsets[phases == 0]].argmin()])
        # A plane wave has one phase, which is the seed's: a regional event's S crosses long after its P.
        seen = scene._replace(leans=scene.leans[:, ::-1].copy()) if scene.leans[seed, 1] > 1 else scene
        rival, wave, votes = weigh_plane(self._geometry, seen, seed, self._around(int(scene.stations[seed]))[0])
        p_part = evidence * (phases == 0).mean() if slow else evidence
        plane = bool(rival + (SLOW_ODDS * (phases == 0).sum() if slow else -PLANE_HANDICAP) > p_part)
        found = []
        for own, source, table in [(max(evidence, rival), wave, votes)] if plane else fits:
            onsets, phases = _picked(table) if own > floor else (phases[:0], phases[:0])
            if len(onsets) >= UNKNOWNS - plane and len(set(scene.stations[onsets].tolist())) >= LEAST_STATIONS:
                rates = scene.rates[onsets]
                shadowed = 1 - float((first_rates[onsets] / rates).mean())
                found.append(
                    Explanation(own - ECHO_ODDS * shadowed, plane, source, table, onsets, phases, rates, shadowed)
                )
        return [each for each in found if each.evidence > floor]

    def _surroundings(self, station: int) -> tuple[Ints, list[list[Forecast]]]:
        positions = self._geometry.stations[:, :3]
        nearest = np.argsort(np.linalg.norm(positions - positions[station], axis=1), kind="stable")
        voters, shells = np.array([station, *nearest[nearest != station]][:VOTERS]), root_cells(self._geometry, station)
        return voters, [[forecast(self._geometry, voters, phase, cells) for cells in shells] for phase in (0, 1)]


def _picked(table: Floats) -> tuple[Ints, Ints]:
    """The onsets that are likelier phases than not, and which phases."""
    stations, phases = np.nonzero(table[:, :, CHANCE] > 0.5)
    return table[stations, phases, ONSET].astype(np.int64), phases.copy()
