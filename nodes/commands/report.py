"""`asp report`."""

from pathlib import Path
from typing import Annotated

import typer

from nodes.commands import filters
from pipeline.errors import InputError


def report(
    folder: filters.Folder,
    out: Annotated[
        Path | None,
        typer.Option("--out", metavar="FILE", help="Default: DIR/report.html, or DIR/event-ID.png with --event."),
    ] = None,
    event: Annotated[
        str | None, typer.Option("--event", metavar="ID", help="Draw this event on one page, as PNG or PDF.")
    ] = None,
    day: filters.Day = None,
    start: filters.Start = None,
    end: filters.End = None,
    box: filters.Box = None,
    circle: filters.Circle = None,
    min_depth_km: filters.MinDepth = None,
    max_depth_km: filters.MaxDepth = None,
    min_magnitude: filters.MinMagnitude = None,
    max_magnitude: filters.MaxMagnitude = None,
    labels: filters.Labels = None,
) -> None:
    """Sum up a survey or a day in one HTML file, or draw one event."""
    from nodes.formats.writing import replacing
    from nodes.store.handover import handing_over, reading
    from nodes.store.selection import Selection, count_or_warn, select
    from nodes.terminal import say
    from nodes.waveforms.shelf import file_name

    flags = {"day": day, "start": start, "end": end, "box": box, "circle": circle, "label": labels and ",".join(labels)}
    bounds = {"min-depth-km": min_depth_km, "max-depth-km": max_depth_km}
    bounds |= {"min-magnitude": min_magnitude, "max-magnitude": max_magnitude}
    given = " ".join(f"--{name} {value}" for name, value in {**flags, **bounds}.items() if value not in (None, []))
    out = out or folder / ("report.html" if event is None else f"event-{file_name(event)}.png")
    form = out.suffix.lower()[1:]
    if event is None and form not in ("html", "htm"):
        raise InputError(f"--out {out}: a report must end in .html; a PNG or PDF is of one event, named with --event")
    if event is not None and form not in ("png", "pdf"):
        raise InputError(f"--out {out}: the page of an event must end in .png or .pdf")
    if event is not None and given:
        raise InputError(f"--event names one event, so {given} has nothing to choose from")
    with reading(folder) as store, handing_over(folder, out):
        if event is None:
            from nodes.report.page import report_html

            frame, ranges = store.earth()[0].frame, ((min_depth_km, max_depth_km), (min_magnitude, max_magnitude))
            selection = filters.selection_from_flags(frame, (day, start, end), box, circle, *ranges, labels)
            count_or_warn(store, selection)
            content = report_html(store, selection, folder.resolve().name, given and f"chosen by {given}").encode()
        elif found := next(select(store, Selection(ids=(event,), labels=None, statuses=None)), None):
            from nodes.report.event import event_picture

            content = event_picture(store, found, form)
        else:
            raise InputError(f"--event {event}: {folder} has no such event; the ids are in events.csv")
        with replacing(out) as file:
            file.buffer.write(content)
    say(f"Wrote {out}")
