"""Explain a scene's onsets, best explanation first. Each takes its onsets and shadows its coda."""

import itertools

import numpy as np

from pipeline.association.geometry import Geometry
from pipeline.association.hypotheses import Explanation, Hypotheses, Views
from pipeline.association.scene import Scene
from pipeline.association.votes import VARIANCE
from pipeline.compiled import compiled
from pipeline.records import Floats, Ints

CERTAIN = 20.0
"""An event with this much evidence is searched for from one P and one S, and not from each of its onsets."""
PART_SHARE, SHARED_SHARE = 0.7, 0.1
"""Of their onsets: the share that makes one explanation part of another, and that two may have in common."""
CODA_ONSETS = 0.35
"""Onsets in a phase's coda per e-fold of time after it. Scattering has no time scale, so their rate falls as 1/t."""
DWARFED, DWARFED_ODDS = 3.0, 1.5
"""A large event's coda swells at all stations alike. An onset this far below its S is so many times likelier chance."""
S_OVER_P = 3.0
"""Coda is no louder than its cause, less its spreading since; but what follows a P may be as loud as its S."""


class Explainer:
    def __init__(self, geometry: Geometry) -> None:
        self.geometry, self._hypotheses = geometry, Hypotheses(geometry)

    def explain(self, scene: Scene, order: Floats, floor: float, rough: bool = False) -> list[Explanation]:
        """All explanations above a floor of evidence, from the seeds in their order. The scene is left as it is.

        A `rough` search is content to know whose each onset is, and takes a certain event as it first finds it.
        """
        views = Views(scene, CERTAIN if rough else np.inf)
        own = views.scene
        found: list[Explanation] = []
        offers: dict[bytes, Explanation] = {}
        waiting: list[int] = np.argsort(order, kind="stable")[: np.isfinite(order).sum()].tolist()

        def offer(explanation: Explanation) -> None:
            key = explanation.onsets.tobytes() + explanation.phases.tobytes()
            if key not in offers or offers[key].evidence < explanation.evidence:
                offers[key] = explanation

        while waiting or offers:
            claimed, later = np.zeros(len(order), bool), []
            for seed in waiting:
                if claimed[seed]:
                    later.append(seed)  # until it is known whether the event that claims it takes it
                elif own.rates[seed] < np.inf:
                    for each in self._hypotheses.from_seed(views, seed, floor):
                        offer(each)
                        for phase in each.phases[each.onsets == seed] if each.evidence > CERTAIN else ():
                            claimed[each.onsets[rough | (each.phases == phase)]] = True
            while offers and (best := _best(list(offers.values()))).evidence > (CERTAIN if later else -np.inf):
                found.append(best)
                self.take(own, best)
                views.forget()
                for key, each in list(offers.items()):
                    if each is best or self._is_stale(each, own):
                        del offers[key]
                        if each is not best and (again := self._hypotheses.again(views, each, floor)):
                            offer(again)
            if len(later) == len(waiting):
                break
            waiting = later
        return found

    def take(self, scene: Scene, explanation: Explanation) -> None:
        """Withdraw an explanation's onsets, and raise the rate of chance onsets in their coda."""
        lead_s = self.geometry.window_s if explanation.plane else self.geometry.floor_s
        _take(scene, explanation.onsets, explanation.phases, explanation.table, explanation.source[3] - lead_s)

    @staticmethod
    def _is_stale(explanation: Explanation, scene: Scene) -> bool:
        """Whether its onsets have lost a unit of evidence or more since it was weighed."""
        return bool(np.log(scene.rates[explanation.onsets] / explanation.rates).sum() > 1)


def _best(offers: list[Explanation]) -> Explanation:
    """The strongest, unless it is pieced together from two events that are together stronger."""
    top = max(offers, key=lambda each: each.evidence)
    own = set(top.onsets.tolist())
    parts = [(each, set(each.onsets.tolist())) for each in offers if each is not top]
    parts = [(each, onsets) for each, onsets in parts if len(onsets & own) > PART_SHARE * len(onsets)]
    pairs = [
        (first.evidence + second.evidence, first if first.evidence > second.evidence else second)
        for (first, ones), (second, others) in itertools.combinations(parts, 2)
        if len(ones & others) <= SHARED_SHARE * min(len(ones), len(others))
    ]
    return max([(top.evidence, top), *pairs], key=lambda pair: pair[0])[1]


@compiled
def _take(scene: Scene, onsets: Ints, phases: Ints, table: Floats, zero_s: float) -> None:
    times_s, rates, amplitudes = scene.times_s, scene.rates, scene.amplitudes
    for place in range(len(onsets)):
        onset, phase, station = onsets[place], phases[place], scene.stations[onsets[place]]
        blur_s = 2 * np.sqrt(table[station, phase, VARIANCE] + scene.variances[onset])
        lapse_s = abs(times_s[onset] - zero_s)
        for other in range(scene.starts[station], scene.starts[station + 1]):
            delay_s = times_s[other] - times_s[onset]
            if delay_s**2 <= scene.variances[onset] + scene.variances[other]:
                rates[other] = np.inf  # itself, or the same wave at the station's other sensor
            elif delay_s > -blur_s and amplitudes[other] > 0:
                spreading = lapse_s / (lapse_s + abs(delay_s))
                ceiling = amplitudes[onset] * (1.0 if phase else S_OVER_P) * spreading
                share = min(1.0, (ceiling / amplitudes[other]) ** 2) * spreading
                rates[other] += CODA_ONSETS * share / (abs(delay_s) + blur_s)
                if phase and ceiling > DWARFED * amplitudes[other]:
                    rates[other] *= DWARFED_ODDS
