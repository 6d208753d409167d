"""An event's record section, from the traces that the console shows."""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.lines import Line2D

from nodes.console.answers import Refused
from nodes.console.event_waveforms import FULL_SCALE, Wish, section
from nodes.formats.picks import polarity
from nodes.report.style import INK, MUTED, PHASE_COLOURS, length, short
from nodes.store.catalog import Store
from pipeline.errors import InputError
from pipeline.figures import rounded
from pipeline.records import NS_PER_S, PHASES, Arrival, Event

MOST_ROWS = 24
_COLUMNS = 700
_HIGH_PASS_SHARE = 0.02  # of the sample rate: 2 Hz at 100 Hz, above the microseism
_BEFORE, _AFTER = 0.08, 0.4  # margins, as shares of the latest S time
_HALF_ROW = 0.48


class _Row(NamedTuple):
    station: dict[str, Any]
    arrivals: list[Arrival]
    traces: list[dict[str, Any]]


def draw_section(figure: SubFigure, store: Store, event: Event, stations: list[dict[str, Any]]) -> None:
    """A row for each station, the nearest first. Where there are too many, those with picks come before the rest."""
    network, time_ns = store.earth()[0], event.origin.time_ns
    rows: dict[int, _Row] = {place: _Row(each, [], []) for place, each in enumerate(stations)}
    for arrival in event.origin.arrivals:
        if (place := network.find(arrival.pick.channel, arrival.pick.time_ns)) is not None:
            rows[place].arrivals.append(arrival)
    kept = _traces(store, event, Wish(start_us=time_ns // 1000, end_us=time_ns // 1000 + 1))
    recorded = {each["place"] for each in kept["traces"]}
    places = [place for place, row in rows.items() if row.arrivals or place in recorded] or list(rows)
    places.sort(key=lambda place: (not rows[place].arrivals, stations[place]["distance_km"]))
    shown = sorted((rows[place] for place in places[:MOST_ROWS]), key=lambda row: row.station["distance_km"])
    times_s = [(each.pick.time_ns - time_ns) / NS_PER_S for row in shown for each in row.arrivals]
    last_s = max(*times_s, *(row.station["due_s"]["S"] for row in shown), 1e-4)
    span_s = min([0, *times_s]) - _BEFORE * last_s, (1 + _AFTER) * last_s
    notes = [f"{len(shown)} of {len(places)} stations."] * (len(places) > len(shown))
    if kept["rate_hz"]:
        start_us, end_us = (round(time_ns / 1000 + each * 1e6) for each in span_s)
        low_hz = _HIGH_PASS_SHARE * kept["rate_hz"]
        wish = Wish(start_us=start_us, end_us=end_us, columns=_COLUMNS, low_hz=low_hz)
        for trace in _traces(store, event, wish)["traces"]:
            rows[trace["place"]].traces.append(trace)
        notes.append(f"High-pass {rounded(low_hz)} Hz; each trace to its own peak.")
    sides = sorted({trace["vertical"] for row in shown for trace in row.traces}, reverse=True) or [True]
    panels = figure.subplots(1, len(sides), sharey=True, squeeze=False)[0]
    unit, per_s = ("ms", 1000) if last_s < 0.1 else ("s", 1)
    for axes, vertical in zip(panels, sides, strict=True):
        for level, row in enumerate(shown):
            _draw_trace(axes, row, level, vertical, np.array(span_s) * per_s)
            _draw_times(axes, row, level, time_ns, per_s, vertical)
        title = "Picks" if not kept["rate_hz"] else "Vertical" if vertical else "Horizontal"
        axes.set(title=title, xlabel=f"Time after the origin ({unit})", xlim=np.array(span_s) * per_s)
        axes.grid(False, axis="y")
        axes.tick_params(axis="y", length=0)
    labels = [f"{short(row.station['name'])}  {length(row.station['distance_km'])}" for row in shown]
    panels[0].set_yticks(range(len(shown)), labels, size=7)
    panels[0].set(ylim=(len(shown) - 0.4, -0.6), ylabel="Station and distance from the hypocentre")
    keys = [Line2D([], [], color=PHASE_COLOURS[phase], label=f"{phase} pick") for phase in PHASES]
    keys.append(Line2D([], [], color=MUTED, ls=":", label="Not used"))
    keys.append(Line2D([], [], color=MUTED, ls="", marker="^", ms=4, label="Predicted"))
    keys.append(Line2D([], [], ls="", label=" ".join([*notes, kept["message"]]).strip()))
    figure.legend(handles=keys, loc="outside lower center", ncols=5, fontsize=7, handlelength=1.2, columnspacing=1)


def _traces(store: Store, event: Event, wish: Wish) -> dict[str, Any]:
    try:
        return section(store, store.path.parent, event, wish)
    except Refused as refusal:
        raise InputError(f"{store.path.parent}, event {event.id}: {refusal}") from None


def _draw_trace(axes: Axes, row: _Row, level: int, vertical: bool, span: Any) -> None:
    """The channel that was picked, or else the first that is alive."""
    picked: defaultdict[object, int] = defaultdict(int)
    for each in row.arrivals:
        picked[each.pick.channel] += 1 + (each.pick.phase == ("P" if vertical else "S"))
    own = [trace for trace in row.traces if trace["vertical"] == vertical and trace["runs"]]
    if not own:
        return
    trace = max(own, key=lambda each: (picked[each["channel"]], bool(each["peak_counts"])))
    for run in trace["runs"]:
        times = span[0] + run["x"] / _COLUMNS * (span[1] - span[0])
        axes.plot(times, level - _HALF_ROW * run["y"] / FULL_SCALE, color=INK, lw=0.35)
    code = short(trace["channel"].channel) + ("" if trace["peak_counts"] else " flat")
    axes.annotate(code, (span[0], level), (2, 3), textcoords="offset points", size=5.5, color=MUTED)


def _draw_times(axes: Axes, row: _Row, level: int, time_ns: int, per_s: float, vertical: bool) -> None:
    for phase, due_s in row.station["due_s"].items():
        axes.plot(due_s * per_s, level + 0.4, "^", color=PHASE_COLOURS[phase], ms=3.5, mew=0)
    for each in row.arrivals:
        at, colour = (each.pick.time_ns - time_ns) / NS_PER_S * per_s, PHASE_COLOURS[each.pick.phase]
        axes.plot([at, at], [level - 0.4, level + 0.3], color=colour, lw=1.1, ls="-" if each.weight > 0 else ":")
        if vertical and (motion := polarity(each.pick)):
            axes.annotate(
                motion,
                (at, level - 0.4),
                (-1.5, 0),
                textcoords="offset points",
                ha="right",
                va="top",
                size=6,
                color=colour,
            )
