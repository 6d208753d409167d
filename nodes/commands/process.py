"""`asp process`."""

import math
from typing import Annotated

import typer

from nodes.commands.options import Model, Out, Overrides, Stations, Waveforms, topology_from_flags
from pipeline.errors import InputError


def process(
    waveforms: Waveforms,
    out: Out,
    stations: Stations = None,
    model: Model = None,
    overrides: Overrides = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Of a Dask cluster that does the work, in chunks of time.")
    ] = None,
    chunk_s: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Length of those chunks; derived by default.")
    ] = None,
) -> None:
    """Turn recorded waveforms into a catalogue. Ctrl-C stops it; run again to resume.

    Without --stations, coordinates come from SAC or PC-SUDS headers.
    """
    from nodes.launcher import prepare, run_together
    from nodes.outcome import Outcome
    from nodes.spreading import spread

    prepare()
    topology = topology_from_flags(stations, model, out, overrides, waveforms)
    if scheduler == "":  # as from an unset shell variable; one machine would take the whole archive on
        raise InputError("--scheduler is empty; give an address such as tcp://127.0.0.1:8786")
    if chunk_s is not None and not scheduler:
        raise InputError("--chunk-s needs --scheduler")
    if chunk_s is not None and not 0 < chunk_s < math.inf:
        raise InputError(f"--chunk-s is {chunk_s:g}, but must be a number of seconds above 0")
    if scheduler:
        from nodes.cluster.client import run_on_cluster

        outcome = run_on_cluster(topology, spread(topology, cores=1), scheduler, chunk_s)
    else:
        outcome = run_together(spread(topology))
    raise typer.Exit(int(outcome is not Outcome.DONE))
