"""Everything that is searched for in one window: clear events, then all events, then chance."""

import math
from collections.abc import Sequence

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from pipeline.association.choice import choose
from pipeline.association.disturbances import calibration_pulses, shared_spikes
from pipeline.association.explain import Explainer
from pipeline.association.hypotheses import Explanation
from pipeline.association.ledger import Stretch
from pipeline.association.rarity import FEWEST_SEEDS, Census, Rarity, take_census
from pipeline.association.scene import Scene, slide
from pipeline.association.votes import CHANCE, ONSET, PICKED
from pipeline.earth.stations import Network
from pipeline.records import PHASES, Disturbance, Floats, Onset, Phase

FLOOR = -2.0
"""Less evidence than this is not worth counting, even as chance."""
LIKELY, CLEAR = 3.0, 8.0
"""A likely event keeps its onsets from others. A clear one's do not count as chance, in the rates or in the slides."""
DEEP_SHADOW = 2.0
"""Nor do onsets whose rate a clear event's coda raises so many times."""
LOOKS, SETTLED = 3, 0.75
"""Taking the clear events away makes others clear. That goes on until this share of the onsets is left as it was."""
FIRST_SEEDS = 48
"""A clear event has some station's strongest onset. A first look starts from those, or from more to make so many."""
COLD_SLIDES = 8
"""With nothing in memory. The number falls as windows fill it, down to one."""


class Reading(Struct, frozen=True):
    station: int
    onset: Onset
    phase: Phase
    chance: float


class Candidate(Struct, frozen=True, eq=False):
    evidence: float
    plane: bool
    source: Floats
    shadowed: float
    readings: list[Reading]
    first_ns: int


class Residue(Struct, frozen=True, eq=False):
    """What is left of a window when its clear events are taken away."""

    core: Census
    with_margin: Census


class Study(Struct, frozen=True, eq=False, kw_only=True):
    """Of a window and its margins."""

    candidates: list[Candidate]
    glitches: list[Disturbance]
    live_s: float
    """Of the window alone."""
    chance: Floats
    """The evidence of each event among the slid onsets."""
    slid_s: float


def first_look(stretch: Stretch, explainer: Explainer) -> Residue:
    """Needs no other window. In a swarm most onsets are real, and counting them as chance would hide small events."""
    left, onward = np.ones(len(stretch.onsets), bool), slice(stretch.core.start, None)
    clear: list[Explanation] = []
    seeds = min(FEWEST_SEEDS, math.ceil(FIRST_SEEDS / max(1, int(stretch.live.any(axis=1).sum()))))
    for _ in range(LOOKS):
        scene, order = Rarity([take_census(stretch, left, slice(None))], stretch.bin_s).weigh(stretch, seeds)
        limits = DEEP_SHADOW * scene.rates
        for explanation in clear:
            explainer.take(scene, explanation)
        found = explainer.explain(scene, order, CLEAR, rough=True)
        for explanation in found:
            explainer.take(scene, explanation)
        before, left, clear = left.sum(), scene.rates < limits, clear + found
        if left.sum() >= SETTLED * before:
            break
    return Residue(take_census(stretch, left, stretch.core), take_census(stretch, left, onward))


def spoil(scene: Scene, stretch: Stretch, network: Network) -> tuple[list[Disturbance], NDArray[np.bool_]]:
    """Withdraw the onsets of spikes that several stations share. Returns those spikes, and which onsets."""
    glitches, spoilt = shared_spikes(stretch, network)
    scene.rates[spoilt] = np.inf
    return glitches, spoilt


def candidates(
    stretch: Stretch, scene: Scene, explanations: list[Explanation], free: NDArray[np.bool_]
) -> list[Candidate]:
    """Each explanation with its picks. The onsets of the likely ones are no longer `free` afterwards."""
    found = []
    for explanation in explanations:
        free[explanation.onsets] &= explanation.evidence < LIKELY
    for each in explanations:
        table = each.table.copy()
        if each.evidence >= LIKELY and not each.plane:
            choose(scene, stretch.strengths, table, free)
        readings = [
            Reading(
                station, stretch.onsets[int(table[station, phase, ONSET])], PHASES[phase], table[station, phase, CHANCE]
            )
            for station, phase in np.argwhere(table[:, :, CHANCE] > PICKED).tolist()
        ]
        first_ns = min(reading.onset.time_ns for reading in readings)
        found.append(Candidate(each.evidence, each.plane, each.source, each.shadowed, readings, first_ns))
    return found


def study(stretch: Stretch, residues: Sequence[Residue], explainer: Explainer, network: Network) -> Study:
    """`residues` are those of the windows in memory, this one last."""
    scene, order = Rarity([*(each.core for each in residues[:-1]), residues[-1].with_margin], stretch.bin_s).weigh(
        stretch
    )
    glitches, spoilt = spoil(scene, stretch, network)
    explanations, free = explainer.explain(scene, order, FLOOR), ~spoilt
    found = candidates(stretch, scene, explanations, free)
    rates = scene.rates.copy()
    for explanation in explanations:
        if explanation.evidence > CLEAR:
            explainer.take(scene, explanation)
    glitches += calibration_pulses(stretch, free & (scene.rates < DEEP_SHADOW * rates), network)

    slides, count, chance = max(1, COLD_SLIDES // len(residues)), len(stretch.live), []
    random = np.random.default_rng(stretch.start_ns % 2**64)
    for _ in range(slides):
        slid, source = slide(scene, (random.permutation(count) + random.uniform(0.25, 0.75, count)) / count)
        chance += [each.evidence for each in explainer.explain(slid, order[source], FLOOR) if not each.plane]
    live_s = np.where(stretch.live.any(axis=0), stretch.bin_s, 0.0)
    return Study(
        candidates=found,
        glitches=glitches,
        live_s=float(live_s[stretch.core].sum()),
        chance=np.array(chance),
        slid_s=float(slides * live_s.sum()),
    )
