"""Which events a person or a program asks for, as one query on the store."""

import logging
import math
import sqlite3
from collections.abc import Iterator, Sequence
from typing import Any, Literal

from msgspec import Struct

from nodes.store.catalog import Store
from nodes.store.events import decoded
from nodes.terminal import counted
from pipeline.records import END_OF_TIME_NS, Event, EventStatus, Label

_log = logging.getLogger(__name__)

Order = Literal["time", "time-asc", "magnitude", "magnitude-asc"]
"""As in the FDSN event service: a bare name puts the latest or largest first."""

MAGNITUDE_COLUMNS = ("ml", "md", "mw")
_ORDERS = {
    "time": "time_ns DESC, event_id DESC",
    "time-asc": "time_ns, event_id",
    "magnitude": "{magnitude} IS NULL, {magnitude} DESC, time_ns DESC, event_id",
    "magnitude-asc": "{magnitude} IS NULL, {magnitude}, time_ns, event_id",
}
_WITH_REVISION = "events JOIN revisions USING (event_id, revision)"


class Selection(Struct, frozen=True, kw_only=True):
    """Every bound is inclusive, and None leaves it open. With no bounds, these are the events of the result files."""

    start_ns: int | None = None
    end_ns: int | None = None
    min_latitude: float | None = None
    max_latitude: float | None = None
    min_longitude: float | None = None
    max_longitude: float | None = None
    """The box runs east from the first to the second: 170 to -170, or 170 to 190, lies across longitude 180."""
    latitude: float = 0.0
    longitude: float = 0.0
    min_radius_deg: float | None = None
    max_radius_deg: float | None = None
    """Along a great circle from that point."""
    min_x_km: float | None = None
    max_x_km: float | None = None
    min_y_km: float | None = None
    max_y_km: float | None = None
    circle_km: tuple[float, float, float] | None = None
    """The x and y of its centre in the network's frame, and its radius."""
    min_depth_km: float | None = None
    max_depth_km: float | None = None
    min_magnitude: float | None = None
    max_magnitude: float | None = None
    """An event with no magnitude meets neither bound."""
    magnitude_type: str | None = None
    """ML, Md or Mw in any case: only events that have one, bounded and ordered by it. Else by the preferred one."""
    ids: tuple[str, ...] | None = None
    updated_after_ns: int | None = None
    """By the wall clock, when the current revision was stored."""
    labels: tuple[Label, ...] | None = ("local",)
    statuses: tuple[EventStatus, ...] | None = ("final",)
    order: Order = "time-asc"
    limit: int | None = None
    offset: int = 0
    """How many to skip."""


def select(store: Store, selection: Selection) -> Iterator[Event]:
    """The current revision of each, decoded one at a time from one consistent view of the store."""
    for record, revision in select_rows(store, selection, ("record", "revision")):
        yield decoded(record, revision)


def select_rows(store: Store, selection: Selection, columns: Sequence[str]) -> Iterator[tuple[Any, ...]]:
    """Columns of the `events` table, or `stored_ns`, without decoding. The names become SQL: never pass a user's."""
    order = _ORDERS[selection.order].format(magnitude=_magnitude_column(selection))
    limit = -1 if selection.limit is None else _storable(selection.limit)
    tail = f"ORDER BY {order} LIMIT {limit:d} OFFSET {_storable(selection.offset):d}"
    return _query(store, selection, ", ".join(columns), tail, bool({"record", "stored_ns"} & set(columns)))


def count(store: Store, selection: Selection) -> int:
    """Of all that match, whatever the limit and offset."""
    return int(_query(store, selection, "count(*)", "", False).fetchone()[0])


def count_or_warn(store: Store, selection: Selection) -> int:
    """As `count`, with a warning where the filters leave none of a catalogue's events."""
    if not (found := count(store, selection)) and (held := store.count_events()):
        _log.warning("the filters leave nothing of the %s in %s", counted(held, "event"), store.path.parent)
    return found


def _query(store: Store, selection: Selection, what: str, tail: str, revisions: bool) -> sqlite3.Cursor:
    sql, conditions = store._sql, list(_conditions(selection))
    if any("arc_deg" in text for text, _ in conditions):
        try:
            sql.execute("SELECT arc_deg(0, 0, 0, 0)")
        except sqlite3.OperationalError:  # once: a function cannot be replaced while a query is open
            sql.create_function("arc_deg", 4, _arc_deg, deterministic=True)
    tables = _WITH_REVISION if revisions or selection.updated_after_ns is not None else "events"
    where = " AND ".join(text for text, _ in conditions) or "1"
    values = [value for _, some in conditions for value in some]
    return sql.execute(f"SELECT {what} FROM {tables} WHERE {where} {tail}", values)


def _conditions(wanted: Selection) -> Iterator[tuple[str, Sequence[object]]]:
    magnitude = _magnitude_column(wanted)
    times_ns = (None if each is None else _storable(each) for each in (wanted.start_ns, wanted.end_ns))
    ranges: list[tuple[str, Sequence[object], Any]] = [
        ("time_ns", (), times_ns),
        ("latitude", (), (wanted.min_latitude, wanted.max_latitude)),
        ("x_km", (), (wanted.min_x_km, wanted.max_x_km)),
        ("y_km", (), (wanted.min_y_km, wanted.max_y_km)),
        ("depth_km", (), (wanted.min_depth_km, wanted.max_depth_km)),
        (magnitude, (), (wanted.min_magnitude, wanted.max_magnitude)),
        (
            "arc_deg(latitude, longitude, ?, ?)",
            (wanted.latitude, wanted.longitude),
            (wanted.min_radius_deg, wanted.max_radius_deg),
        ),
    ]
    for figure, values, bounds in ranges:
        for sign, bound in zip((">=", "<="), bounds, strict=True):
            if bound is not None:
                yield f"{figure} {sign} ?", (*values, bound)
    if wanted.magnitude_type:
        yield f"{magnitude} IS NOT NULL", ()
    if wanted.min_longitude is not None or wanted.max_longitude is not None:
        yield _longitudes(wanted.min_longitude, wanted.max_longitude)
    if wanted.circle_km:
        x_km, y_km, radius_km = wanted.circle_km
        yield "(x_km - ?) * (x_km - ?) + (y_km - ?) * (y_km - ?) <= ?", (x_km, x_km, y_km, y_km, radius_km * radius_km)
    if wanted.updated_after_ns is not None:
        yield "stored_ns > ?", (_storable(wanted.updated_after_ns),)
    # +: go by the index of times
    for column, names in (("event_id", wanted.ids), ("+label", wanted.labels), ("+status", wanted.statuses)):
        if names is not None:
            yield f"{column} IN ({','.join('?' * len(names))})", names


def _longitudes(west: float | None, east: float | None) -> tuple[str, Sequence[object]]:
    west, east = -180.0 if west is None else west, 180.0 if east is None else east
    east += 360 * (east < west)
    turns = [bound + turn for turn in (-360, 0, 360) for bound in (west, east)]
    return f"({' OR '.join(['longitude BETWEEN ? AND ?'] * 3)})", turns


def _magnitude_column(selection: Selection) -> str:
    name = (selection.magnitude_type or "").lower()
    return "magnitude" if not name else name if name in MAGNITUDE_COLUMNS else "(NULL + 0)"


def _storable(number: int) -> int:
    """SQLite's integers end in the years 1677 and 2262."""
    return max(-END_OF_TIME_NS, min(number, END_OF_TIME_NS))


def _arc_deg(*degrees: float | None) -> float | None:
    """The haversine formula, which stays exact over a few metres."""
    if None in degrees:
        return None
    north, east, other_north, other_east = (math.radians(each or 0.0) for each in degrees)
    across = math.cos(north) * math.cos(other_north) * math.sin((east - other_east) / 2) ** 2
    return math.degrees(2 * math.asin(math.sqrt(min(1.0, max(0.0, math.sin((north - other_north) / 2) ** 2 + across)))))
