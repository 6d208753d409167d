"""A catalogue against the truth."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from statistics import median

from msgspec import Struct

from pipeline.records import NS_PER_S, Event
from pipeline.simulation.truth import TrueEvent, Truth


class Match(Struct, frozen=True):
    true: TrueEvent
    found: Event
    error_km: float
    """Between the hypocentres."""


class Score(Struct, frozen=True):
    matches: tuple[Match, ...]
    missed: tuple[TrueEvent, ...]
    """Visible and not found."""
    false: tuple[Event, ...]
    """Reported with no true event of their own, visible or not."""

    @property
    def visible(self) -> int:
        return len(self.missed) + sum(match.true.visible for match in self.matches)

    @property
    def found_share(self) -> float:
        """Of the visible events; 1 where there are none."""
        return 1 - len(self.missed) / max(self.visible, 1)

    @property
    def false_share(self) -> float:
        """Of the reported events; 0 where there are none."""
        return len(self.false) / max(len(self.matches) + len(self.false), 1)

    @property
    def median_error_km(self) -> float | None:
        """Over every match, visible or not."""
        return median(match.error_km for match in self.matches) if self.matches else None

    def lines(self) -> list[str]:
        found, error_km = self.visible - len(self.missed), self.median_error_km
        share = f" ({self.found_share:.1%})" if self.visible else ""
        lines = [
            f"Visible events found: {found} of {self.visible}{share}, and {len(self.matches) - found} weaker",
            f"False events: {len(self.false)} of {len(self.matches) + len(self.false)} ({self.false_share:.1%})",
        ]
        if error_km is not None:
            lines.append(f"Median hypocentre error: {1000 * error_km:.{0 if error_km >= 0.01 else 2}f} m")
        return lines


def compare(truth: Truth, events: Iterable[Event]) -> Score:
    """Pair events one to one, the closest in time and place first."""
    found = sorted(events, key=lambda event: event.origin.time_ns)
    times_ns = [event.origin.time_ns for event in found]
    reach_ns, reach_km = truth.tolerance.time_s * NS_PER_S, truth.tolerance.distance_km
    pairs = []
    for row, true in enumerate(truth.events):
        near = bisect_left(times_ns, true.time_ns - int(reach_ns)), bisect_right(times_ns, true.time_ns + int(reach_ns))
        for column in range(*near):
            origin = found[column].origin
            error_km = math.dist((origin.x_km, origin.y_km, origin.depth_km), (true.x_km, true.y_km, true.depth_km))
            if error_km <= reach_km:
                misfit = math.hypot((origin.time_ns - true.time_ns) / reach_ns, error_km / reach_km)
                pairs.append((misfit, row, column, error_km))
    matches: dict[int, Match] = {}
    taken = set()
    for _, row, column, error_km in sorted(pairs):
        if row not in matches and column not in taken:
            matches[row] = Match(truth.events[row], found[column], error_km)
            taken.add(column)
    return Score(
        matches=tuple(matches[row] for row in sorted(matches)),
        missed=tuple(true for row, true in enumerate(truth.events) if true.visible and row not in matches),
        false=tuple(event for column, event in enumerate(found) if column not in taken),
    )
