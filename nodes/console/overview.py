"""What the overview and the health page ask for. These routes are private to them."""

import re
from collections import Counter
from collections.abc import Sequence

import msgspec
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from nodes.console.answers import Refused, json_response
from nodes.console.context import cursor_of
from nodes.store.catalog import Store
from nodes.store.selection import Selection, select
from pipeline.records import END_OF_TIME_NS
from pipeline.statistics.recurrence import completeness_and_b

RECENT_EVENTS = 100

_SCALES = {
    "x_km": 1e5,
    "y_km": 1e5,
    "depth_km": 1e5,
    "latitude": 1e4,
    "longitude": 1e4,
    "ml": 100,
    "md": 100,
    "mw": 100,
}
"""These go as whole multiples of one over the scale, which are short and quick to write."""
_COLUMNS = {
    "id": "event_id",
    "time_ms": "time_ns / 1000000",
    **{name: name for name in ("grade", "picks", "magnitude_type", "status", "label", "reviewed")},
    **{name: f"CAST(round({name} * {scale}) AS INTEGER)" for name, scale in _SCALES.items()},
}
_TALLY = re.compile(r"(-?\d{1,4}):([1-9]\d{0,8})", re.ASCII)


async def _catalog(request: Request) -> Response:
    """Columns of all events, or of those revised `after` a cursor, withdrawn ones then included."""
    after = request.query_params.get("after", "0")
    if not re.fullmatch(r"[0-9]{1,18}", after):
        raise Refused(400, "after must be a cursor: a whole number, 0 or more")
    answer: Response = await request.app.state.console.read(lambda store: json_response(_changes(store, int(after))))
    return answer


def _changes(store: Store, after: int) -> dict[str, object]:
    sql = store._sql
    # The cursor is read first, so what is stored meanwhile comes twice rather than never.
    store_id, cursor = cursor_of(store)
    where = f"event_id IN (SELECT event_id FROM revisions WHERE rowid > {after})" if after else "status != 'withdrawn'"
    # SQLite writes the JSON: twice as fast as Python, and other requests are answered meanwhile.
    arrays = ", ".join(f"CAST(json_group_array({each}) AS BLOB)" for each in _COLUMNS.values())
    columns = sql.execute(f"SELECT {arrays} FROM events WHERE {where}").fetchone()
    reviewed = [name for (name,) in sql.execute(f"SELECT event_id FROM events WHERE reviewed AND {where}")]
    return {
        "store": store_id,
        "cursor": cursor,
        "catalogued_ms": _catalogued_ms(store),
        "columns": dict(zip(_COLUMNS, map(msgspec.Raw, columns), strict=True)),
        "scales": _SCALES,
        "notes": _notes(store, reviewed),
    }


def _notes(store: Store, ids: Sequence[str]) -> dict[str, str]:
    some = (tuple(ids[start : start + 500]) for start in range(0, len(ids), 500))  # SQLite bounds a query's values
    events = (event for each in some for event in select(store, Selection(ids=each, labels=None, statuses=None)))
    return {event.id: event.note for event in events if event.note}


def _catalogued_ms(store: Store) -> int | None:
    """None before the first window, and once all data are in."""
    time_ns = store.catalogued_ns
    return None if time_ns is None or abs(time_ns) >= END_OF_TIME_NS else time_ns // 10**6


def _recurrence(request: Request) -> Response:
    """`tally` is HUNDREDTHS:EVENTS,... The page counts its own choice of events, so its filter exists only once."""
    tally: Counter[float] = Counter()
    for part in filter(None, request.query_params.get("tally", "").split(",")):
        if not (match := _TALLY.fullmatch(part)):
            raise Refused(400, "tally must list magnitudes in hundredths with their counts, as in -12:3,40:1")
        tally[int(match[1]) / 100] += int(match[2])
    completeness, b = completeness_and_b(tally, "a magnitude")
    return json_response({"completeness": completeness, "b": b})


async def _stored(request: Request) -> Response:
    """What the store can say of the network's health when no boss speaks."""
    return json_response(await request.app.state.console.read(_stored_health))


def _stored_health(store: Store) -> dict[str, object]:
    network, _ = store.earth()
    events = list(select(store, Selection(order="time", limit=RECENT_EVENTS)))
    picked = dict.fromkeys((station.name for station in network.stations), 0)
    for event in events:
        indices = {network.find(each.pick.channel, each.pick.time_ns) for each in event.origin.arrivals}
        for name in {network.stations[index].name for index in indices if index is not None}:
            picked[name] += 1
    return {
        "finished": store.catalogued_ns == END_OF_TIME_NS,
        "catalogued_ms": _catalogued_ms(store),
        "skipped_ms": [[ns // 10**6 for ns in span_ns] for span_ns in store.skipped_ns],
        "faults": [{"part": each.part, "cause": each.cause, "times": each.times} for each in store.faults()],
        "nodes": list(store.nodes()),
        "events": len(events),
        "picked": list(picked.items()),
    }


routes = [Route("/ui/catalog", _catalog), Route("/ui/recurrence", _recurrence), Route("/ui/stored", _stored)]
