"""The JSON API's network, list of events and status. Fields may be added, and none changed."""

from typing import Any, get_args

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from nodes.console.answers import json_response
from nodes.console.context import Console
from nodes.console.event_fields import in_metres
from nodes.console.queries import FILTERS, Parameter, number, read_query, selection_of, some_of, whole
from nodes.formats.times import format_time
from nodes.store.catalog import Store
from nodes.store.selection import count, select_rows
from pipeline.records import EventStatus, Label

USUAL_PAGE, LARGEST_PAGE = 1000, 10_000

_METRES = number(divisor=1000)
_PARAMETERS = (
    *FILTERS,
    *(
        Parameter(f"{end}{axis}", _METRES, "Metres in the network's frame.", f"{end}_{axis}_km")
        for axis in "xy"
        for end in ("min", "max")
    ),
    Parameter("label", some_of(get_args(Label)), "As reviewed.", "labels"),
    Parameter("status", some_of(get_args(EventStatus)), "As in the feed.", "statuses"),
    Parameter("limit", whole(1, LARGEST_PAGE), "Events on a page.", "limit"),
    Parameter("offset", whole(0), "Events to skip.", "offset"),
)
_COLUMNS = (
    *("event_id", "revision", "status", "label", "latitude", "longitude", "depth_km", "magnitude", "magnitude_type"),
    *("ml", "md", "mw", "rms_s", "picks", "grade", "probability", "reviewed", "time_ns", "stored_ns", "x_km", "y_km"),
)


async def network(request: Request) -> Response:
    console: Console = request.app.state.console

    def describe(store: Store) -> dict[str, object]:
        frame, stations = (own := store.earth()[0]).frame, []
        for each in own.stations:
            latitude, longitude = frame.to_degrees(each.x_km, each.y_km)
            names = {"name": each.name, "network": each.network, "station": each.code}
            place = {"latitude": latitude, "longitude": longitude, "depth_km": each.depth_km}
            stations.append(names | place | in_metres(each.x_km, each.y_km, each.depth_km))
        centre = {"latitude": frame.latitude, "longitude": frame.longitude}
        return {"name": console.name, "local": frame.local, **centre, "stations": stations}

    return json_response(await console.read(describe))


async def events(request: Request) -> Response:
    selection = selection_of(read_query(request, _PARAMETERS), _PARAMETERS, limit=USUAL_PAGE)
    console: Console = request.app.state.console

    def page(store: Store) -> Response:
        rows = list(select_rows(store, selection, _COLUMNS))
        total, end = count(store, selection), selection.offset + len(rows)
        following = request.url.include_query_params(offset=end)
        link = f"{following.path}?{following.query}" if rows and end < total else None
        return json_response({"total": total, "next": link, "events": list(map(_event, rows))})

    return await console.read(page)


async def status(request: Request) -> Response:
    return json_response(await request.app.state.console.status())


def _event(row: tuple[Any, ...]) -> dict[str, object]:
    fields = dict(zip(_COLUMNS, row, strict=True))
    fields["time"], fields["updated"] = format_time(fields.pop("time_ns")), format_time(fields.pop("stored_ns"))
    fields["reviewed"] = bool(fields["reviewed"])
    place = in_metres(fields.pop("x_km"), fields.pop("y_km"), fields["depth_km"])
    return fields | place


routes = [Route("/api/v1/network", network), Route("/api/v1/events", events), Route("/api/v1/status", status)]
