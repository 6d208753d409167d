"""`asp process`."""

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
    if chunk_s is not None and not (scheduler and chunk_s > 0):
        raise InputError("--chunk-s needs --scheduler, and a length above 0")
    dealt, outcome = spread(topology, cores=1 if scheduler else None), Outcome.DONE
    if scheduler:
        from nodes.cluster.client import fill_store

        outcome = fill_store(topology, dealt, scheduler, chunk_s)
    raise typer.Exit(int(outcome is not Outcome.DONE or run_together(dealt) is not Outcome.DONE))
