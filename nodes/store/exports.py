"""Chosen events in the formats of other programs, one event at a time."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TextIO

from nodes.formats import hypo71, hypodd, nonlinloc
from nodes.formats.geojson import geojson_text
from nodes.formats.quakeml import quakeml_text
from nodes.formats.readings import STATION_COLUMNS, Readings
from nodes.formats.results import event_header, event_row
from nodes.formats.times import format_time
from nodes.formats.writing import replacing, table_writer, writing_table
from nodes.store.catalog import Store
from nodes.store.handover import handing_over
from nodes.store.selection import Selection, select
from pipeline.records import Event

_log = logging.getLogger(__name__)

_PHASE_FORMATS = {
    "hypo71": ("HYPO71", hypo71.LONGEST_CODE),
    "nonlinloc": ("NonLinLoc", nonlinloc.LONGEST_CODE),
    "hypodd": ("hypoDD", hypodd.LONGEST_CODE),
}


def export_file(store: Store, selection: Selection, form: str, path: Path) -> list[Path]:
    """Returns the files written. A phase file has two beside it, which lead back to our events and stations."""
    keys = [path.parent / f"{path.name}.{name}.csv" for name in ("ids", "stations") if form in _PHASE_FORMATS]
    with handing_over(store.path.parent, path, *keys), ExitStack() as files:
        headers = (("number", "event_id", "time"), STATION_COLUMNS)
        writers = [files.enter_context(writing_table(*each)) for each in zip(keys, headers, strict=False)]
        export_stream(store, selection, form, files.enter_context(replacing(path)), *writers)
    return [path, *keys]


def export_stream(
    store: Store,
    selection: Selection,
    form: str,
    file: TextIO,
    write_id: Callable[[list[object]], object] = lambda row: None,
    write_station: Callable[[list[object]], object] = lambda row: None,
) -> None:
    network = store.earth()[0]
    frame, events = network.frame, select(store, selection)
    if frame.local and form in ("quakeml", "geojson", "hypodd") and not (frame.latitude or frame.longitude):
        _log.warning("the stations are in a local frame with no `anchor`, so the events lie at latitude 0, longitude 0")
    if form == "quakeml":
        file.writelines(quakeml_text(events, store.depth_fixed))
    elif form == "geojson":
        file.writelines(geojson_text(events, frame))
    elif form == "csv":
        write = table_writer(file, [*event_header(frame), "number", "label", "reviewed", "note"])
        for number, event in _numbered(store, events):
            write([*event_row(event, frame), number, event.label, str(event.reviewed).lower(), event.note])
    else:
        readings = Readings(network, *_PHASE_FORMATS[form])
        for number, event in _numbered(store, events):
            if form == "hypodd":
                file.write(hypodd.hypodd_lines(event, number, readings, frame))
            else:
                file.write((hypo71.hypo71_cards if form == "hypo71" else nonlinloc.nonlinloc_lines)(event, readings))
            write_id([number, event.id, format_time(event.origin.time_ns)])
        for row in readings.station_rows():
            write_station(list(row))
        readings.name_losses()


def _numbered(store: Store, events: Iterator[Event]) -> Iterator[tuple[int, Event]]:
    """The ids themselves where hypoDD can hold them all; else the place of each one's first revision in the store."""
    unfit = "event_id NOT GLOB '[1-9]*' OR event_id GLOB '*[^0-9]*' OR length(event_id) > 9"
    own = not store._one(f"SELECT 1 FROM events WHERE {unfit} LIMIT 1")
    for event in events:
        first = "SELECT rowid FROM revisions WHERE event_id = ? ORDER BY revision LIMIT 1"
        yield int(event.id if own else store._one(first, event.id)), event
