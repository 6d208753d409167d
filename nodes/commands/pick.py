"""`asp pick`: the picks that each sensor supports alone."""

import sys
from pathlib import Path

from nodes.commands.options import Out, Overrides, Waveforms, topology_from_flags

NEURAL_PROBABILITY = 0.3
"""Its authors' threshold for a pick that stands alone; the boss is given weaker ones too."""


def pick(
    waveforms: Waveforms,
    out: Out,
    overrides: Overrides = None,
) -> None:
    """Pick P and S on each sensor by itself. Needs no stations."""
    from nodes.liveness import name_never_live, note_life
    from nodes.node.reading import read_reports
    from nodes.pickers import picker_factory
    from nodes.sources.files import Files
    from nodes.sources.pickable import pickable
    from nodes.store.folder import claim_output, save_picks
    from nodes.terminal import counted, progress, say
    from pipeline.picking.alone import SensorPicks, named_by_picker
    from pipeline.records import ChannelId, Onset, Pick, Report

    topology = topology_from_flags(None, None, out, overrides)
    settings, folder = topology.picker, Path(topology.output)
    (source,) = pickable(settings, [Files(waveforms)])
    make_picker, sensors = picker_factory(settings), SensorPicks()
    picks: list[Pick] = []
    start_ns, end_ns = source.span_ns or (0, 1)
    live_since_ns: dict[ChannelId, int | None] = {}

    with claim_output(folder), progress("Picking", end_ns - start_ns) as advance:

        def deliver(reports: list[Report], complete_ns: int) -> None:
            note_life(live_since_ns, reports)
            onsets = [report for report in reports if isinstance(report, Onset) and report.shape != "distant"]
            if settings.kind == "phasenet":
                least = settings.threshold or NEURAL_PROBABILITY
                picks.extend(named_by_picker(onset) for onset in onsets if onset.strength >= least)
            elif settings.kind == "default":
                picks.extend(sensors.feed(onsets, complete_ns))
            else:  # a classic detector has made up its mind
                picks.extend(onset.as_pick(onset.phase or "P") for onset in onsets if onset.shape == "wave")
            advance(min(max(complete_ns, start_ns), end_ns) - start_ns)

        faults = read_reports(source, make_picker, deliver)
        save_picks(folder, sorted(picks, key=lambda each: (each.time_ns, each.channel)))
    name_never_live(live_since_ns)
    say(f"{counted(len(picks), 'pick')}. Results are in {folder}: picks.csv")
    if faults:
        sys.exit(1)
