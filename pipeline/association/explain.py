"""Explain a scene's onsets, best explanation first. Each takes its onsets and shadows its coda."""

import heapq
from functools import lru_cache

import numpy as np
from msgspec import Struct

from pipeline.association.evidence import weigh
from pipeline.association.geometry import Geometry
from pipeline.association.planes import weigh_plane
from pipeline.association.scene import Scene
from pipeline.association.search import VOTERS, Forecast, forecast, root_cells, search
from pipeline.association.votes import CHANCE, ONSET, VARIANCE
from pipeline.compiled import compiled
from pipeline.records import Floats, Ints

CERTAIN = 20.0
"""An event with this much evidence is searched for once, and not from each of its onsets."""
FEWEST_PICKS, FEWEST_STATIONS = 4, 3
SEED_LEAN, RUNNER_UP = 0.25, 3.0
"""A seed is not tried as a phase that it leans away from so far, nor refined as one that scores so much worse."""
PLANE_HANDICAP = 2.0
"""Local events are the more common, so a plane wave must beat one by this much..."""
SLOW_PERIOD_S, SLOW_ODDS = 0.4, 2.0
"""...unless most onsets are this slow, as a long path through the Earth leaves them. Then each adds so much to it."""
CODA_ONSETS = 0.35
"""Onsets in a phase's coda per e-fold of time after it. Scattering has no time scale, so their rate falls as 1/t..."""
CODA_CROSSINGS = 4.0
"""...until the coda dies away, after so many crossing times."""
S_OVER_P = 3.0
"""Coda is no louder than its cause; but what follows a P may be as loud as its S."""
ECHO_ODDS = 6.0
"""Conversions and reflections line up across stations as chance does not. An event all in shadow loses this much."""
CACHED_STATIONS = 256


class Explanation(Struct, frozen=True, eq=False):
    evidence: float
    plane: bool
    source: Floats
    """x, y, depth and origin time; of a plane wave, its slowness vector and a time."""
    table: Floats
    onsets: Ints
    phases: Ints
    shadowed: float
    """How far its onsets lie in the coda of better explanations, 0 to 1."""


class Explainer:
    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self._around = lru_cache(CACHED_STATIONS)(self._surroundings)

    def explain(self, scene: Scene, order: Floats, floor: float) -> list[Explanation]:
        """All explanations above a floor of evidence, from the seeds in their order. The scene is left as it is."""
        own = scene._replace(rates=scene.rates.copy())
        found: list[Explanation] = []
        queue: list[tuple[float, int, Explanation, Floats]] = []
        claimed = np.zeros(len(order), bool)
        waiting: list[int] = np.argsort(order, kind="stable")[: np.isfinite(order).sum()].tolist()

        def offer(seed: int) -> None:
            if own.rates[seed] < np.inf and (best := self._best(own, scene.rates, seed, floor)):
                heapq.heappush(queue, (-best.evidence, seed, best, own.rates[best.onsets]))
                claimed[best.onsets] |= best.evidence > CERTAIN

        while waiting or queue:
            later = []  # claimed by a certain event; they wait to see whether it takes them
            for seed in waiting:
                if claimed[seed]:
                    later.append(seed)
                else:
                    offer(seed)
            while queue and (not later or -queue[0][0] > CERTAIN):
                _, seed, explanation, rates = heapq.heappop(queue)
                if np.array_equal(rates, own.rates[explanation.onsets]):
                    found.append(explanation)
                    self.take(own, explanation)
                else:
                    offer(seed)
            claimed[:], waiting = False, later
        return found

    def take(self, scene: Scene, explanation: Explanation) -> None:
        """Withdraw an explanation's onsets, and raise the rate of chance onsets in their coda."""
        fade_s = CODA_CROSSINGS * self.geometry.crossing_s
        _take(scene, explanation.onsets, explanation.phases, explanation.table, fade_s)

    def _best(self, scene: Scene, first_rates: Floats, seed: int, floor: float) -> Explanation | None:
        geometry, (voters, roots) = self.geometry, self._around(int(scene.stations[seed]))
        phases = [phase for phase in (0, 1) if scene.leans[seed, phase] > SEED_LEAN]
        cells = [(*search(geometry, scene, seed, phase, voters, roots[phase], floor), phase) for phase in phases]
        top = max(score for score, _, _ in cells)
        if top == -np.inf:
            return None
        fits = [weigh(geometry, scene, cell, seed, phase) for score, cell, phase in cells if score > top - RUNNER_UP]
        evidence, source, table = max(fits, key=lambda fit: fit[0])
        periods_s = scene.periods_s[_picked(table)[0]]
        slow = int((periods_s > SLOW_PERIOD_S).sum())
        rival, wave, votes = weigh_plane(geometry, scene, seed, voters)
        plane = rival + (SLOW_ODDS * slow if 2 * slow > len(periods_s) else -PLANE_HANDICAP) > evidence
        if plane:
            evidence, source, table = max(evidence, rival), wave, votes
        onsets, used = _picked(table)
        if len(onsets) < FEWEST_PICKS - plane or len(set(scene.stations[onsets].tolist())) < FEWEST_STATIONS:
            return None
        shadowed = 1 - float((first_rates[onsets] / scene.rates[onsets]).mean())
        evidence -= ECHO_ODDS * shadowed
        return Explanation(evidence, plane, source, table, onsets, used, shadowed) if evidence > floor else None

    def _surroundings(self, station: int) -> tuple[Ints, list[Forecast]]:
        positions = self.geometry.stations[:, :3]
        nearest = np.argsort(np.linalg.norm(positions - positions[station], axis=1), kind="stable")
        voters, cells = np.array([station, *nearest[nearest != station]][:VOTERS]), root_cells(self.geometry, station)
        return voters, [forecast(self.geometry, voters, phase, cells) for phase in (0, 1)]


def _picked(table: Floats) -> tuple[Ints, Ints]:
    """The onsets that are likelier phases than not, and which phases."""
    stations, phases = np.nonzero(table[:, :, CHANCE] > 0.5)
    return table[stations, phases, ONSET].astype(np.int64), phases.copy()


@compiled
def _take(scene: Scene, onsets: Ints, phases: Ints, table: Floats, fade_s: float) -> None:
    times_s, rates, amplitudes = scene.times_s, scene.rates, scene.amplitudes
    for place in range(len(onsets)):
        onset, phase, station = onsets[place], phases[place], scene.stations[onsets[place]]
        blur_s = 2 * np.sqrt(table[station, phase, VARIANCE] + scene.variances[onset])
        for other in range(scene.starts[station], scene.starts[station + 1]):
            delay_s = times_s[other] - times_s[onset]
            if delay_s**2 <= scene.variances[onset] + scene.variances[other]:
                rates[other] = np.inf  # itself, or the same wave at the station's other sensor
            elif delay_s > -blur_s and amplitudes[other] > 0:
                share = min(1.0, (amplitudes[onset] * (1.0 if phase else S_OVER_P) / amplitudes[other]) ** 2)
                rates[other] += CODA_ONSETS * share / (abs(delay_s) + blur_s) / (1 + (delay_s / fade_s) ** 2)
