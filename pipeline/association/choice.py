"""Once an event stands: which onset of each cluster is the phase.

Detection prefers whatever fits the model, and a model is never right. For location, and for whoever uses the picks,
the choice is made again with a wide tolerance, by what the onsets look like.
"""

import numpy as np
from numpy.typing import NDArray

from pipeline.association.scene import Scene, first_after
from pipeline.association.votes import CHANCE, LIKELIHOOD, ONSET, PICKED, TIME, VARIANCE
from pipeline.compiled import compiled
from pipeline.records import Floats

TOLERANCE = 2.5
"""Times the event's own, which is narrow where the model is good."""
STRENGTH_POWER, LEAN_POWER = 2.5, 1.3
LOUDNESS_POWER, EARLINESS = 1.2, 1.0
"""S is the loudest of its cluster, and P the first: it gains this much for each tolerance that it is earlier."""
LOYALTY = 0.3
"""For the onset that voted."""
NEWCOMER_ODDS = 1.5
"""Against chance, for an onset at a station that gave no vote: divided by the share of stations that did."""


@compiled
def choose(scene: Scene, strengths: Floats, table: Floats, free: NDArray[np.bool_]) -> None:
    """Rewrite the table's onsets and chances from those that are `free`, and update that."""
    times_s = scene.times_s
    for phase in range(2):
        voted = live = 0.0
        for station in range(len(table)):
            voted, live = (
                voted + (table[station, phase, CHANCE] > PICKED),
                live + (table[station, phase, LIKELIHOOD] >= 0),
            )
        for station in range(len(table)):
            row, end = table[station, phase], scene.starts[station + 1]
            own = int(row[ONSET]) if row[CHANCE] > PICKED else -1
            variance = TOLERANCE**2 * row[VARIANCE]
            reach_s = 4 * np.sqrt(variance + scene.usual_variance)
            best, most, odds = own, -np.inf, 0.0
            for onset in range(first_after(times_s, scene.starts[station], end, row[TIME] - reach_s), end):
                if times_s[onset] > row[TIME] + reach_s:
                    break
                if not (free[onset] or onset == own):
                    continue
                sigma_s = np.sqrt(variance + scene.variances[onset])
                late = (times_s[onset] - row[TIME]) / sigma_s
                fit = (1 + late * late / 4) ** -2.5  # Student's t with four degrees of freedom
                score = np.log(fit * strengths[onset] ** STRENGTH_POWER * scene.leans[onset, phase] ** LEAN_POWER)
                if scene.amplitudes[onset] > 0:  # another picker has made these choices already
                    score += LOUDNESS_POWER * np.log(scene.amplitudes[onset]) if phase else -EARLINESS * late
                score += LOYALTY if onset == own else 0.0
                if score > most:
                    best, most = onset, score
                    odds = 0.375 * fit / sigma_s * scene.leans[onset, phase] / scene.rates[onset] / NEWCOMER_ODDS
            if own >= 0:
                free[own] = True
            else:
                row[CHANCE] = odds * voted / (live + odds * voted)
            if row[CHANCE] > PICKED:
                row[ONSET], free[best] = best, False
