"""The statistics of a catalogue, as they are stored and shown."""

from collections.abc import Iterator

from msgspec import Struct

from pipeline.sizes import MagnitudeKind
from pipeline.source.reversals import Reversal


class Figure(Struct, frozen=True, kw_only=True):
    """A statistic, or the reason why there is none."""

    value: float | None = None
    error: float | None = None
    """One standard deviation."""
    count: int = 0
    """The events behind it."""
    reason: str = ""


def too_few(count: int, needed: int, what: str) -> Figure:
    return Figure(count=count, reason=f"too few {what}: {count} of the {needed} needed")


class Bin(Struct, frozen=True):
    """From the start up to but not at the end."""

    start_ns: int
    end_ns: int
    events: int


class Interval(Struct, frozen=True, kw_only=True):
    """A run of successive events, from the first one's time to the last one's."""

    start_ns: int
    end_ns: int
    b: Figure
    b_positive: Figure
    cumulative_b: Figure
    cumulative_b_positive: Figure


class Recurrence(Struct, frozen=True, kw_only=True):
    """The Gutenberg-Richter law in one type of magnitude."""

    kind: MagnitudeKind
    completeness: Figure
    least_rise: Figure
    """The smallest rise in magnitude that b-positive counts."""
    b: Figure
    b_positive: Figure
    intervals: tuple[Interval, ...]


class Scaling(Struct, frozen=True, kw_only=True):
    """log10 of the moment in N·m = intercept + slope * magnitude."""

    kind: MagnitudeKind
    slope: Figure
    intercept: Figure


class Statistics(Struct, frozen=True, kw_only=True):
    events_per_hour: Figure
    by_time: tuple[Bin, ...]
    by_s_minus_p: tuple[Bin, ...]
    recurrences: tuple[Recurrence, ...]
    """The type that is most often preferred comes first."""
    vp_vs: Figure
    scalings: tuple[Scaling, ...]
    reversals: tuple[Reversal, ...]

    def figures(self) -> Iterator[tuple[str, str, Figure]]:
        """Each single figure, with its name and the type of magnitude that it rests on, if any."""
        yield "events_per_hour", "", self.events_per_hour
        yield "vp_vs", "", self.vp_vs
        for recurrence in self.recurrences:
            yield "completeness", recurrence.kind, recurrence.completeness
            yield "least_rise", recurrence.kind, recurrence.least_rise
            yield "b", recurrence.kind, recurrence.b
            yield "b_positive", recurrence.kind, recurrence.b_positive
        for scaling in self.scalings:
            yield "log_moment_slope", scaling.kind, scaling.slope
            yield "log_moment_intercept", scaling.kind, scaling.intercept
