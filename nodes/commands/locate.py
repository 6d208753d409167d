"""`asp locate`: hypocentres for picks that are already grouped into events."""

from pathlib import Path
from typing import Annotated

import typer

from nodes.commands.options import Model, Out, Overrides, Stations, topology_from_flags


def locate(
    picks: Annotated[
        Path,
        typer.Argument(metavar="PICKS", help="CSV with an event_id column, QuakeML, Nordic, or HYPO71 cards or deck."),
    ],
    out: Out,
    stations: Stations = None,
    model: Model = None,
    overrides: Overrides = None,
) -> None:
    """Locate events from their picks, keeping their ids."""
    from nodes.headlines import closing_summary, event_line
    from nodes.inversion.events import from_file
    from nodes.printout.stored import print_saved
    from nodes.store.folder import protect_inputs
    from nodes.store.saving import save_catalog
    from nodes.terminal import say
    from pipeline.processor import size_from_picks
    from pipeline.records import Event

    topology = topology_from_flags(stations, model, out, overrides)
    protect_inputs(topology, picks)
    given, events = from_file(picks, topology), []
    network, velocities = given.network, given.model
    for event_id, origin in given.origins(network, velocities):
        events.append(size_from_picks(Event(id=event_id, origin=origin), network, velocities, topology))
        say(f"{event_line(events[-1], network.frame.local)}  {event_id}")
    folder = Path(topology.output)
    count = save_catalog(folder, network, velocities, events, locator=topology.locator)
    print_saved(topology)
    say(closing_summary(count, folder))
