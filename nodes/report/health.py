"""How the stations fared in a span of time, by what the store holds of their reports."""

from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from nodes.link.messages import START_OF_TIME_NS
from nodes.status.timekeeping import RecentStore
from nodes.store.catalog import Methods, Store
from nodes.store.selection import Selection, select
from pipeline.association.scales import derive_scales
from pipeline.earth.stations import Network
from pipeline.records import END_OF_TIME_NS, ChannelId, Disturbance, Summary
from pipeline.statistics.clocks import FEWEST_EVENTS, RECENT_EVENTS, ClockFault

MOMENTS = 200
"""Availability is looked up at so many, spread evenly, so that a year takes no longer than an hour."""
_FIRST_LOOK = 2000  # summaries, at each end: enough to meet every sample rate
_LISTED_DISTURBANCES = 10
_decode = msgspec.msgpack.Decoder(Summary).decode


class Availability(NamedTuple):
    start_ns: int
    end_ns: int
    """The part of the span for which reports are stored."""
    live: NDArray[np.bool_]
    """By station and moment: whether any of its channels had data that was not flat."""


def availability(store: Store, network: Network, start_ns: int | None, end_ns: int | None) -> Availability | None:
    first_ns = START_OF_TIME_NS if start_ns is None else start_ns
    last_ns = END_OF_TIME_NS if end_ns is None else end_ns
    head = list(_summaries(store, START_OF_TIME_NS, END_OF_TIME_NS, f"LIMIT {_FIRST_LOOK}"))
    tail = list(_summaries(store, START_OF_TIME_NS, END_OF_TIME_NS, f"DESC LIMIT {_FIRST_LOOK}"))
    if not head:
        return None
    first_ns, last_ns = max(first_ns, head[0].start_ns), min(last_ns, max(each.end_ns for each in tail))
    if first_ns >= last_ns:
        return None
    longest_ns = max(each.end_ns - each.start_ns for each in head + tail)
    live = np.zeros((len(network.stations), MOMENTS), bool)
    for place in range(MOMENTS):
        moment_ns = first_ns + (last_ns - first_ns) * (2 * place + 1) // (2 * MOMENTS)
        channels: set[ChannelId] = set()
        for summary in _summaries(store, moment_ns - longest_ns, moment_ns):
            longest_ns = max(longest_ns, summary.end_ns - summary.start_ns)
            if summary.state == "live" and summary.end_ns > moment_ns:
                channels.add(summary.channel)
        live[[index for each in channels if (index := network.find(each, moment_ns)) is not None], place] = True
    return Availability(first_ns, last_ns, live)


def _summaries(store: Store, first_ns: int, last_ns: int, tail: str = "") -> Iterator[Summary]:
    query = f"SELECT record FROM reports WHERE time_ns BETWEEN ? AND ? AND kind = ? ORDER BY time_ns {tail}"
    rows = store._sql.execute(query, (first_ns, last_ns, Summary.__struct_config__.tag))
    return (_decode(record) for (record,) in rows)


def wrong_clocks(store: Store, selection: Selection) -> list[ClockFault]:
    """The boss's own check, as of the last of the chosen events."""
    origins = [each.origin for each in select(store, replace(selection, order="time", limit=RECENT_EVENTS))][::-1]
    if len(origins) < FEWEST_EVENTS:
        return []
    window_ns = derive_scales(*store.earth(), (store.methods or Methods()).associator).window_ns
    with closing(RecentStore(store.path)) as recent:
        return recent.wrong_clocks(origins, window_ns)


def disturbances(store: Store, start_ns: int | None, end_ns: int | None) -> tuple[Counter[str], list[Disturbance]]:
    """The number of each kind, and the latest, those seen by one station alone coming last."""
    span = (START_OF_TIME_NS if start_ns is None else start_ns, END_OF_TIME_NS if end_ns is None else end_ns)
    within = "FROM disturbances WHERE time_ns BETWEEN ? AND ?"
    counts = Counter(dict(store._sql.execute(f"SELECT kind, count(*) {within} GROUP BY kind", span)))
    query = f"SELECT record {within} ORDER BY kind = 'lone', time_ns DESC LIMIT {_LISTED_DISTURBANCES}"
    return counts, [msgspec.msgpack.decode(record, type=Disturbance) for (record,) in store._sql.execute(query, span)]
