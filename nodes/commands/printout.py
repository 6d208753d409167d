"""`asp print`."""

from pathlib import Path
from typing import Annotated

import typer

from nodes.commands.options import Overrides
from pipeline.errors import InputError


def print_(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The output folder of a run.")],
    modes: Annotated[
        str | None,
        typer.Option(
            "--modes",
            metavar="LETTERS",
            help="A raw data, B event count, C b-values, D location, E polarity, F spectra, G source parameters, "
            "H their averages. Default: the run's own, or else BCDEFGH.",
        ),
    ] = None,
    event: Annotated[str | None, typer.Option("--event", metavar="ID", help="Print only this event.")] = None,
    overrides: Overrides = None,
) -> None:
    """Print each event of a catalogue as the 1981 ASP did. --set takes the `printout` keys."""
    from msgspec.structs import replace

    from nodes.printout.stored import pages
    from nodes.store.handover import reading
    from nodes.terminal import say
    from nodes.topology.loading import with_overrides
    from nodes.topology.presets import PRESETS
    from nodes.topology.printout import read_modes
    from nodes.topology.schema import Topology

    try:
        letters = read_modes(modes or "")
    except ValueError as error:
        raise InputError(f"--modes: {error}") from None
    with reading(folder) as store:
        settings = with_overrides(Topology(printout=store.printout[0]), overrides).printout
        for each in overrides or ():
            if each.partition("=")[0].partition(".")[0].strip() not in ("printout", "preset"):
                raise InputError(f"--set {each}: the catalogue is made already; only `printout` keys change its print")
        settings = replace(settings, modes=letters or settings.letters or PRESETS["asp-1981"]["printout"]["modes"])
        printed = False
        for page in pages(store, settings, event):
            say(page)
            printed = True
    if not printed and event is not None:
        raise InputError(f"--event {event}: {folder} has no such final event; the ids are in events.csv")
    if not printed:
        say(f"{folder} has no events.")
