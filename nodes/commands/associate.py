"""`asp associate`: events from any picker's loose picks."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from nodes.commands.options import Model, Out, Overrides, Stations, topology_from_flags

log = logging.getLogger(__name__)


def associate(
    picks: Annotated[
        Path,
        typer.Argument(metavar="PICKS", help="CSV, QuakeML, Nordic or HYPO71; any grouping into events is ignored."),
    ],
    out: Out,
    stations: Stations = None,
    model: Model = None,
    overrides: Overrides = None,
) -> None:
    """Find and locate the events in a list of picks."""
    from nodes.formats.picks import name_unknown_stations
    from nodes.headlines import closing_summary, event_line
    from nodes.printout.stored import print_saved
    from nodes.store.folder import protect_inputs
    from nodes.store.saving import save_catalog
    from nodes.terminal import progress, say
    from nodes.topology.picked import load_picks
    from pipeline.association.kinds import make_cataloguer
    from pipeline.association.loose import as_reports
    from pipeline.processor import size_from_picks
    from pipeline.records import END_OF_TIME_NS

    topology = topology_from_flags(stations, model, out, overrides)
    protect_inputs(topology, picks)
    given, network, velocities = load_picks(picks, topology)
    loose = [pick for group in given.events.values() for pick in group]
    if given.fixed_depths_km or (given.deck and given.deck.taper_km):
        log.warning("%s: not used: weighting by distance and fixed depths, which only `asp locate` applies", picks)
    name_unknown_stations(loose, picks, network, topology.stations)
    cataloguer = make_cataloguer(network, velocities, topology.associator, topology.locator)
    cataloguer.add(as_reports(loose, network, cataloguer.window_ns))
    times_ns, found = [pick.time_ns for pick in loose] or [0], []
    start_ns = min(times_ns)
    with progress("Associating", max(times_ns) - start_ns) as advance:
        for findings in cataloguer.advance(END_OF_TIME_NS):
            found.append(findings)
            for event in findings.events:
                say(event_line(event, network.frame.local))
            advance(max(0, findings.start_ns - start_ns))
    events = [size_from_picks(event, network, velocities, topology) for findings in found for event in findings.events]
    disturbances = [each for findings in found for each in findings.disturbances]
    folder = Path(topology.output)
    count = save_catalog(folder, network, velocities, events, disturbances, topology.locator)
    print_saved(topology)
    say(closing_summary(count, folder))
