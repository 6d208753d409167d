"""Stations whose first motions keep contradicting those of the others."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence

from msgspec import Struct

from pipeline.sizes import Mechanism

SOUND_SHARE = 1 / 3
"""The most that a sound station disagrees: its misreadings, and the errors of what it is held against."""
REVERSED_SHARE = 2 / 3
"""The least that a reversed one does. One that only reads noise disagrees half the time."""
FALSE_ALARM = 0.01
"""The chance of naming any sound station of a network."""


class Reversal(Struct, frozen=True):
    station: str
    disagreeing: int
    judged: int
    """Events in which the other stations foretold its sign."""
    chance: float
    """That a sound station disagrees so often."""

    def __str__(self) -> str:
        return (
            f"{self.station} is probably reversed: its first motion contradicts the other stations "
            f"in {self.disagreeing:,} of {self.judged:,} events"
        )


class PolarityTally:
    """Counts by station, so its size does not grow with the catalogue."""

    def __init__(self) -> None:
        self._agreeing: Counter[str] = Counter()
        self._disagreeing: Counter[str] = Counter()

    def add(self, mechanisms: Sequence[Mechanism]) -> None:
        """The solutions of one event, if any."""
        if mechanisms:
            self._agreeing.update(mechanisms[0].agreeing)
            self._disagreeing.update(mechanisms[0].disagreeing)

    def reversed_stations(self) -> list[Reversal]:
        """By a one-sided binomial test, with Bonferroni's correction for the number of stations."""
        judged = self._agreeing + self._disagreeing
        suspects = (
            Reversal(name, wrong, judged[name], _tail(wrong, judged[name]))
            for name, wrong in sorted(self._disagreeing.items())
            if wrong >= REVERSED_SHARE * judged[name]
        )
        return [each for each in suspects if each.chance * len(judged) <= FALSE_ALARM]


def reversed_stations(events: Iterable[Sequence[Mechanism]]) -> list[Reversal]:
    """From each event's solutions, in one pass."""
    tally = PolarityTally()
    for mechanisms in events:
        tally.add(mechanisms)
    return tally.reversed_stations()


def _tail(wrong: int, judged: int) -> float:
    return sum(
        math.exp(
            math.lgamma(judged + 1)
            - math.lgamma(count + 1)
            - math.lgamma(judged - count + 1)
            + count * math.log(SOUND_SHARE)
            + (judged - count) * math.log(1 - SOUND_SHARE)
        )
        for count in range(wrong, judged + 1)
    )
