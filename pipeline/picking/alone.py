"""The P and S picks that one sensor can stand behind, with no network to confirm them."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

from pipeline.records import NS_PER_S, ChannelId, Onset, Pick

SURE, LIKELY, FAINT = 6.5, 4.5, 3.2
"""Strengths: of an onset that stands alone, of a P that a sure onset follows, and of an S that follows a P."""
FOLLOW_PERIODS, LEAD_PERIODS, CLUSTER_PERIODS = 300, 60, 3
"""In periods of the wave: how long after a P its S is sought, how long before a sure onset its P, and how close two
onsets are one arrival."""
S_LEAN = 1.5
"""An onset that leans to S by more is no new P, and is an S if it stands alone."""
STRENGTH_POWER, LEAN_POWER, LOUDNESS_POWER = 2.5, 1.3, 1.5
LEAST_LOUDNESS = 0.3
"""Of an S, over its P."""


class SensorPicks:
    """Sorts the onsets of any number of sensors into picks, holding only those that may still matter."""

    def __init__(self) -> None:
        self._onsets: dict[ChannelId, list[Onset]] = defaultdict(list)

    def feed(self, onsets: Iterable[Onset], complete_ns: int) -> list[Pick]:
        """Every onset before `complete_ns` has now been given."""
        for onset in onsets:
            if onset.shape != "spike" and onset.strength >= FAINT:
                self._onsets[onset.channel.sensor].append(onset)
        picks = []
        for own in self._onsets.values():
            own.sort(key=lambda onset: (onset.time_ns, onset.strength))
            first, reach_ns = 0, -math.inf
            for place, onset in enumerate(own):
                reach_ns = max(reach_ns, _after_ns(onset, FOLLOW_PERIODS if onset.strength >= LIKELY else 0))
                following_ns = own[place + 1].time_ns if place + 1 < len(own) else math.inf
                if reach_ns < min(following_ns, complete_ns):  # nothing up to here bears on what comes next
                    picks += _sort_out(own[first : place + 1])
                    first = place + 1
            del own[:first]
        return picks


def named_by_picker(onset: Onset) -> Pick:
    """For a picker that names its phases, and whose strength is a probability."""
    return onset.as_pick("S" if onset.s_lean > 0 else "P", onset.strength)


def _sort_out(onsets: Sequence[Onset]) -> list[Pick]:
    picks, start = [], 0
    while (sure := next((i for i in range(start, len(onsets)) if onsets[i].strength >= SURE), None)) is not None:
        first = _earlier_p(onsets, start, sure)
        p, start = onsets[first], _episode_end(onsets, first, sure)
        clear_ns = _after_ns(p, CLUSTER_PERIODS)
        rivals = [each for each in onsets[first + 1 : start] if each.time_ns > clear_ns]
        s = max((each for each in rivals if each.amplitude > LEAST_LOUDNESS * p.amplitude), key=_s_score, default=None)
        if s is not None and s.s_lean > -S_LEAN:
            picks += [p.as_pick("P"), s.as_pick("S")]
        else:
            picks.append(p.as_pick("S" if p.s_lean > S_LEAN else "P"))
    return picks


def _earlier_p(onsets: Sequence[Onset], start: int, sure: int) -> int:
    """A sure onset may be the S, or the main swing, of a weaker P."""
    main = onsets[sure]
    periods = LEAD_PERIODS if main.s_lean > S_LEAN else CLUSTER_PERIODS
    least = LIKELY if main.s_lean > S_LEAN else max(LIKELY, main.strength / 2)
    for place in range(start, sure):
        onset = onsets[place]
        if onset.strength >= least and onset.s_lean < S_LEAN and _after_ns(onset, periods) > main.time_ns:
            return place
    return sure


def _episode_end(onsets: Sequence[Onset], first: int, sure: int) -> int:
    """Where the next event begins: at a sure onset that looks like a P, or once the S is overdue."""
    end_ns = _after_ns(max(onsets[first], onsets[sure], key=lambda each: each.strength), FOLLOW_PERIODS)
    clear_ns = _after_ns(onsets[sure], 4 * CLUSTER_PERIODS)
    for place in range(sure + 1, len(onsets)):
        onset = onsets[place]
        if onset.time_ns > end_ns or (onset.time_ns > clear_ns and onset.strength >= SURE and onset.s_lean < 0):
            return place
    return len(onsets)


def _s_score(onset: Onset) -> float:
    lean = 1 / (1 + math.exp(-onset.s_lean))
    return float(onset.strength**STRENGTH_POWER * lean**LEAN_POWER * onset.amplitude**LOUDNESS_POWER)


def _after_ns(onset: Onset, periods: float) -> int:
    return onset.time_ns + round(periods / onset.frequency_hz * NS_PER_S)
