"""Which of two sets of solutions are the same earthquakes. A hypocentre moves as picks come in, but the picks stay."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

from pipeline.records import NS_PER_S, Event, Origin

FEWEST_SHARED, SHARED_SHARE = 2, 1 / 3
"""Of the picks of the smaller solution. An early one may hold chance onsets, so it is no majority."""
MORE_PICKS = 1.5
"""A preliminary solution is worth replacing once it has so many times the picks."""


def shared_picks(one: Origin, other: Origin) -> int:
    """Of either phase, and within their uncertainty: a restarted worker may time an onset a little differently."""
    theirs = defaultdict(list)
    for pick in (each.pick for each in other.arrivals):
        theirs[pick.channel.station_name].append(pick)
    return sum(
        any(
            abs(own.time_ns - pick.time_ns) <= max(own.sigma_s or 0, pick.sigma_s or 0) * NS_PER_S
            for pick in theirs[own.channel.station_name]
        )
        for own in (each.pick for each in one.arrivals)
    )


def pair_up(new: Sequence[Event], old: Sequence[Event], apart: Callable[[Event], bool]) -> dict[int, Event]:
    """By the place of a new event, the old one that it revises. The likeliest pairs are made first.

    An old event that is known to stand `apart` from the new ones counts only where most picks of both are the same.
    """
    offers, spans_ns = [], [_span_ns(each.origin) for each in old]
    for place, event in enumerate(new):
        first_ns, last_ns = _span_ns(event.origin)
        for number, earlier in enumerate(old):
            if spans_ns[number][1] < first_ns or last_ns < spans_ns[number][0]:
                continue
            counts = len(event.origin.arrivals), len(earlier.origin.arrivals)
            least = max(counts) // 2 + 1 if apart(earlier) else max(FEWEST_SHARED, SHARED_SHARE * min(counts))
            if (shared := shared_picks(event.origin, earlier.origin)) >= least:
                # The one that people have heard of last keeps its id.
                offers.append((earlier.status == "withdrawn", -shared, place, number))
    pairs: dict[int, int] = {}
    for *_, place, number in sorted(offers):
        if place not in pairs and number not in pairs.values():
            pairs[place] = number
    return {place: old[number] for place, number in pairs.items()}


def _span_ns(origin: Origin) -> tuple[int, int]:
    """Beyond it no pick is shared."""
    times_ns = [each.pick.time_ns for each in origin.arrivals] or [origin.time_ns]
    slack_ns = math.ceil(max([each.pick.sigma_s or 0 for each in origin.arrivals], default=0) * NS_PER_S)
    return min(times_ns) - slack_ns, max(times_ns) + slack_ns


def improves(new: Event, old: Event) -> bool:
    """Whether a preliminary solution tells enough more than the last to be published."""
    here, there = new.origin, old.origin
    moved_km = math.dist((here.x_km, here.y_km, here.depth_km), (there.x_km, there.y_km, there.depth_km))
    return (
        len(here.arrivals) >= MORE_PICKS * len(there.arrivals)
        or moved_km > math.hypot(there.horizontal_error_km, there.depth_error_km)
        or (old.size is None and new.size is not None)
    )


def differs(new: Event, old: Event) -> bool:
    """Whether more has changed than the odds, which move a little with any late report in memory."""

    def essence(event: Event) -> object:
        picks = [(each.pick.channel, each.pick.phase, each.pick.time_ns) for each in event.origin.arrivals]
        return event.status, picks, event.size and event.size.magnitude and event.size.magnitude.value

    return essence(new) != essence(old)
