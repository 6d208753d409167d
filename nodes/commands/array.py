"""`asp array`: bearings and epicentres from one small array."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from nodes.commands.options import Out, Overrides, Stations, Waveforms, topology_from_flags

log = logging.getLogger(__name__)

NAME = "main"


def array(
    waveforms: Waveforms,
    out: Out,
    stations: Stations = None,
    model: Annotated[
        Path | None, typer.Option("--model", metavar="FILE", help="Velocity model CSV. Default: the crust of ak135.")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Detect waves on a small array's beams, with their directions, and locate them by S-P.

    Settings go under the array's name, as in --set arrays.main.weights=noise.
    """
    import numpy as np

    from nodes.formats.detections import write_detections
    from nodes.formats.detections_plot import draw
    from nodes.formats.results import ARRAY_FILES, DETECTIONS, DETECTIONS_PLOT, EPICENTRES
    from nodes.listing import listing
    from nodes.sources.files import Files
    from nodes.store.folder import claim_output, protect_inputs, replacing_own
    from nodes.terminal import counted, progress, say
    from nodes.topology.earth import load_earth
    from pipeline.array.members import choose_members, layout_fault
    from pipeline.array.playing import play
    from pipeline.array.settings import ArraySettings
    from pipeline.array.station import ArrayStation
    from pipeline.errors import InputError
    from pipeline.records import Bearing

    topology = topology_from_flags(stations, model, out, overrides, waveforms)
    if len(topology.arrays) > 1:
        raise InputError(f"--set: `asp array` runs one array, not {listing(topology.arrays)}")
    name, settings = next(iter(topology.arrays.items()), (NAME, ArraySettings()))
    protect_inputs(topology)
    network, velocities = load_earth(topology)
    given, folder = velocities if topology.model else None, Path(topology.output)
    source = Files(waveforms, settings.channels)
    start_ns, end_ns = source.span_ns or (0, 1)
    members = choose_members(name, source.channels, network, start_ns)
    station = ArrayStation(name, settings, *members, model=given)
    say("; ".join(f"{key}: {value}" for key, value in station.describe().items()))
    bearings: list[Bearing] = []
    with claim_output(folder):
        with progress("Beaming", end_ns - start_ns) as advance:
            for found in play(station, source.batches()):
                bearings += found
                advance(min(max(station.complete_ns, start_ns), end_ns) - start_ns)
        dead = listing(str(each) for each in station.channels if each not in station.heard)
        if fault := layout_fault(
            station.plan.offsets_km[np.array([each in station.heard for each in station.channels])]
        ):
            raise InputError(f"array {name}: {fault}; dead throughout: {dead}")
        if not station.judged:
            raise InputError(f"array {name}: no three sensors record together for long enough to know their noise")
        if dead:
            log.warning("array %s: left out channels that are dead throughout: %s", name, dead)
        with (
            replacing_own(folder, DETECTIONS, f".{DETECTIONS}.sha256"),
            replacing_own(folder, EPICENTRES, f".{EPICENTRES}.sha256"),
        ):
            epicentres = write_detections(folder, bearings, network, given)
        draw(folder / DETECTIONS_PLOT, station.plan, (start_ns, end_ns), bearings, epicentres)
    by = " by the crust of ak135, as no model was given" * bool(epicentres and not given)
    say(
        f"{counted(len(bearings), 'detection')}, {counted(len(epicentres), 'epicentre')}{by}. "
        f"Results are in {folder}: {', '.join(ARRAY_FILES)}"
    )
