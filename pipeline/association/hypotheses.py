"""What one onset may be a part of: a local event at this place or that, or a plane wave."""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from pipeline.association.evidence import HOPELESS, weigh
from pipeline.association.geometry import Geometry
from pipeline.association.planes import weigh_plane
from pipeline.association.scene import Scene
from pipeline.association.search import VOTERS, Singles, forecast, root_cells, search, spans
from pipeline.association.votes import CHANCE, PICKED, Picked, take_stock
from pipeline.compiled import Plain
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
SLOW_ODDS = 1.5
"""...unless most P onsets are slow, as a long path through the Earth leaves them. Then a later swing may
be posing as S, so the plane is set against the P picks alone, and each adds this much to it."""
ECHO_ODDS = 8.0
"""Conversions and reflections line up across stations as chance does not. An event all in shadow loses this much."""
CACHED_FORECASTS = 1024
"""Two for each station, of 0.3 to 0.6 MB each. A seed costs ten times as much where its forecast must be made anew."""
JURY = 48
"""In a network of more than twice so many stations, a source that is hopeless at the nearest is not put to the rest."""
_NO_TRAILS = np.empty(0, np.int64)


class Fit(NamedTuple):
    evidence: float
    source: Floats
    table: Floats


class View:
    """A scene, and the fits that it has given since its rates last changed, by their trails."""

    def __init__(self, scene: Scene) -> None:
        self.scene, self.plain = scene, tuple(scene)
        self.forget()

    def forget(self) -> None:
        self._fits: dict[int, Fit] = {}
        self.trails = _NO_TRAILS

    def settle(self, trail: int, fit: Fit) -> Fit:
        """The first fit that took this trail."""
        if trail and trail not in self._fits:
            self._fits[trail] = fit
            self.trails = np.fromiter(self._fits, np.int64)
        return self._fits.get(trail, fit)


class Views:
    """A scene with its leanings as they are and as some trials need them. All share its `rates`, where shadows fall."""

    def __init__(self, scene: Scene, enough: float) -> None:
        self.enough = enough
        """A source with this much evidence is not refined further."""
        self.first_rates = scene.rates
        self.scene = scene = scene._replace(rates=scene.rates.copy())
        self.whole, self.swapped = View(scene), View(scene._replace(leans=scene.leans[:, ::-1].copy()))
        self.only = [View(scene._replace(leans=scene.leans * mask)) for mask in ((1.0, 0.0), (0.0, 1.0))]

    def forget(self) -> None:
        """To be called when the rates have changed."""
        for view in (self.whole, *self.only):
            view.forget()


class _Surroundings(NamedTuple):
    voters: Ints
    jury: Ints
    cells: Floats
    edges: Ints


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
    """`floor` is always the least useful evidence."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry, self._earth, self._everyone = geometry, tuple(geometry), np.arange(len(geometry.stations))
        # Not methods: a cycle would keep the forecasts long after their cataloguer has gone.
        self._around = cache(partial(_surroundings, geometry))
        self._roots = lru_cache(CACHED_FORECASTS)(partial(_forecast, geometry, self._around))

    def from_seed(self, views: Views, seed: int, floor: float) -> list[Explanation]:
        leaning = [phase for phase in (0, 1) if views.scene.leans.item(seed, phase) > SEED_LEAN]
        if not (fits := self._search(views.whole, seed, leaning, floor, FITS, views.enough)):
            return []
        best = max(fits, key=_evidence)
        phases = (best.table[:, :, CHANCE] > PICKED).nonzero()[1].tolist() if best.evidence > 0 else []
        for only in (0, 1):
            # S waves alone, from depth, sweep across a network much as P waves do from near the surface.
            if phases.count(1 - only) > LOPSIDED * len(phases):
                narrowed = self._search(views.only[only], seed, [only], floor, 1, views.enough)
                fits += [self._refit(views, fit.source, seed, only) for fit in narrowed]
        return self._judge(views, seed, fits, floor)

    def again(self, views: Views, old: Explanation, floor: float) -> Explanation | None:
        """What is left of an explanation, once a better one has taken or shadowed some of its onsets."""
        scene = views.scene
        rates = scene.rates[old.onsets]
        if np.count_nonzero(rates < np.inf) < LEAST_STATIONS:
            return None
        seed, phase = int(old.onsets[rates.argmin()]), int(old.phases[rates.argmin()])
        if old.plane:
            fits = self._search(views.whole, seed, [0], floor, 1, views.enough)
        else:
            fits = [self._refit(views, old.source, seed, phase)]
        return max(self._judge(views, seed, fits, floor), key=_evidence, default=None)

    def _search(self, view: View, seed: int, phases: list[int], floor: float, most: int, enough: float) -> list[Fit]:
        station = view.scene.stations.item(seed)
        voters, jury, _, edges = self._around(station)
        cells = []
        for phase in phases:
            found = search(self._earth, view.plain, seed, phase, voters, *self._roots(station, phase), edges, floor)
            for row in range(len(found)):
                cells.append((found.item(row, -1), found[row], phase))
        if not cells:
            return []
        cells.sort(key=lambda each: -each[0])
        least = min(cells[0][0] - RUNNER_UP, RUNNER_UP_SHARE * cells[0][0])
        fits: list[Fit] = []
        for score, cell, phase in cells[:most]:
            if not score > least or (fits and fits[-1].evidence > enough):
                break
            if (
                len(self._everyone) <= 2 * JURY
                or weigh(self._earth, view.plain, cell, seed, phase, jury, HOPELESS, _NO_TRAILS)[0] > HOPELESS
            ):
                fits.append(self._fit(view, cell, seed, phase, enough))
        return fits

    def _refit(self, views: Views, source: Floats, seed: int, phase: int) -> Fit:
        cell = np.array([*source[:3].tolist(), REFIT_SHARE * self._geometry.spacing_km, source[3]])
        return self._fit(views.whole, cell, seed, phase, views.enough)

    def _fit(self, view: View, cell: Floats, seed: int, phase: int, enough: float) -> Fit:
        found = weigh(self._earth, view.plain, cell, seed, phase, self._everyone, enough, view.trails)
        return view.settle(found[3], Fit(*found[:3]))

    def _judge(self, views: Views, seed: int, fits: list[Fit], floor: float) -> list[Explanation]:
        """The local sources that are good enough, or the plane wave through the seed if that beats them all."""
        if not fits:
            return []
        scene, best = views.scene, max(fits, key=_evidence)
        evidence, own = best.evidence, Picked(*take_stock(views.whole.plain, views.first_rates, best.table))
        slow = 2 * own.slow_p > own.p
        seed = own.rarest_p if slow else seed
        # A plane wave has one phase, which is the seed's: a regional event's S crosses long after its P.
        seen = (views.swapped if scene.leans[seed, 1] > 1 else views.whole).plain
        rival, wave, votes = weigh_plane(self._earth, seen, seed, self._around(scene.stations.item(seed)).voters)
        if not max(evidence, rival) > floor:
            return []
        p_part = evidence * (own.p / len(own.onsets)) if slow else evidence
        plane = bool(rival + (SLOW_ODDS * own.p if slow else -PLANE_HANDICAP) > p_part)
        found = []
        for fit in [Fit(max(evidence, rival), wave, votes)] if plane else {id(each): each for each in fits}.values():
            if not fit.evidence > floor:
                continue
            its = own if fit is best else Picked(*take_stock(views.whole.plain, views.first_rates, fit.table))
            if len(its.onsets) >= UNKNOWNS - plane and its.stations >= LEAST_STATIONS:
                net = fit.evidence - ECHO_ODDS * its.shadowed
                found.append(Explanation(net, plane, *fit[1:], its.onsets, its.phases, its.rates, its.shadowed))
        return [each for each in found if each.evidence > floor]


def _surroundings(geometry: Geometry, station: int) -> _Surroundings:
    positions = geometry.stations[:, :3]
    nearest = np.argsort(np.linalg.norm(positions - positions[station], axis=1), kind="stable")
    jury = np.append(station, nearest[nearest != station][: JURY - 1])
    return _Surroundings(jury[:VOTERS], jury, *root_cells(geometry, station))


def _forecast(
    geometry: Geometry, around: Callable[[int], _Surroundings], station: int, phase: int
) -> tuple[Plain, Singles]:
    voters, _, cells, _ = around(station)
    roots = forecast(geometry, voters, phase, cells, np.ones(len(voters), bool))
    return tuple(roots), spans(roots)


def _evidence(each: Fit | Explanation) -> float:
    return each.evidence
