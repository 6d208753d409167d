"""`asp pick`: the picks that each sensor supports alone."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from nodes.commands.options import Out, Overrides, topology_from_flags

NEURAL_PROBABILITY = 0.3
"""Its authors' threshold for a pick that stands alone; the boss is given weaker ones too."""


def pick(
    waveforms: Annotated[list[str], typer.Argument(metavar="WAVEFORMS...", help="Files, folders or globs.")],
    out: Out,
    overrides: Overrides = None,
) -> None:
    """Pick P and S on each sensor by itself. Needs no stations."""
    from nodes.formats.results import write_loose_picks
    from nodes.node.reading import read_reports
    from nodes.pickers import picker_factory
    from nodes.sources.files import Files
    from nodes.terminal import counted, progress, say
    from pipeline.picking.alone import SensorPicks, named_by_picker
    from pipeline.picking.bands import describe_picker
    from pipeline.records import Onset, Pick, Report

    topology = topology_from_flags(None, None, out, overrides)
    settings, source, folder = topology.picker, Files(waveforms, ("*.*.*.*",)), Path(topology.output)
    for rate_hz in set(source.channels.values()):
        describe_picker(settings, rate_hz)  # refuses limits that leave no band, before any work
    make_picker, sensors = picker_factory(settings), SensorPicks()
    picks: list[Pick] = []
    start_ns, end_ns = source.span_ns or (0, 1)
    folder.mkdir(parents=True, exist_ok=True)

    with progress("Picking", end_ns - start_ns) as advance:

        def deliver(reports: list[Report], complete_ns: int) -> None:
            onsets = [report for report in reports if isinstance(report, Onset)]
            if settings.kind == "phasenet":
                least = settings.threshold or NEURAL_PROBABILITY
                picks.extend(named_by_picker(onset) for onset in onsets if onset.strength >= least)
            else:
                picks.extend(sensors.feed(onsets, complete_ns))
            advance(min(max(complete_ns, start_ns), end_ns) - start_ns)

        faults = read_reports(source, make_picker, deliver)
    write_loose_picks(folder, sorted(picks, key=lambda each: (each.time_ns, each.channel)))
    say(f"{counted(len(picks), 'pick')}. Results are in {folder}: picks.csv")
    if faults:
        sys.exit(1)
