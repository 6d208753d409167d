"""`asp export`."""

import io
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from nodes.commands import filters
from pipeline.errors import InputError

FORMATS = ("quakeml", "csv", "geojson", "hypo71", "nonlinloc", "hypodd")


def export(
    folder: filters.Folder,
    form: Annotated[str, typer.Option("--format", metavar="F", help=f"One of {', '.join(FORMATS)}.")],
    out: Annotated[Path | None, typer.Option("--out", metavar="FILE", help="Default: standard output.")] = None,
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
    """Write a catalogue, or part of it, in the format of another program."""
    from nodes.store.exports import export_file, export_stream
    from nodes.store.handover import reading
    from nodes.store.selection import count_or_warn
    from nodes.terminal import counted, say

    if form.lower() not in FORMATS:
        raise InputError(f"--format {form}: must be one of {', '.join(FORMATS)}")
    with reading(folder) as store:
        ranges = (min_depth_km, max_depth_km), (min_magnitude, max_magnitude)
        selection = filters.selection_from_flags(
            store.earth()[0].frame, (day, start, end), box, circle, *ranges, labels
        )
        found = count_or_warn(store, selection)
        if out is not None and str(out) != "-":
            paths = export_file(store, selection, form.lower(), out)
            say(f"Wrote {counted(found, 'event')}: {', '.join(map(str, paths))}")
            return
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", newline="")
        try:
            export_stream(store, selection, form.lower(), sys.stdout)
            sys.stdout.flush()
        except BrokenPipeError:  # as after `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
