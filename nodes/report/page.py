"""A survey or a day, summed up in one HTML file that needs nothing else."""

from collections.abc import Iterator
from importlib.metadata import version
from itertools import groupby

import numpy as np
from msgspec import Struct
from msgspec.structs import fields, replace

from nodes.report import charts, health
from nodes.report.digest import Digest, digest
from nodes.report.markup import Html, card, chart, document, table, tag
from nodes.report.style import Units, duration, length, styled
from nodes.store.catalog import Methods, Store
from nodes.store.selection import Selection, count
from nodes.terminal import clock, counted, span
from pipeline.earth.stations import Network
from pipeline.figures import rounded
from pipeline.records import END_OF_TIME_NS, NS_PER_S, PHASES

_MAP_HEIGHT_IN = 4.3
_MOST_TROUBLES = 20
_RATE_UNITS = (("a day", 86_400, 2 * 86_400), ("an hour", 3600, 30), ("a second", 1, 0))
"""The words, the unit in seconds, and the span in seconds that it is used above."""


def report_html(store: Store, selection: Selection, title: str, filters: str = "") -> str:
    """`filters` tells the reader how the events were chosen."""
    network = store.earth()[0]
    units, found = Units.of(network), digest(store, selection, network)
    data = health.availability(store, network, selection.start_ns, selection.end_ns)
    ends_ns = [*(data[:2] if data else ()), *found.times_ns[:1].tolist(), *found.times_ns[-1:].tolist()]
    span_ns = (min(ends_ns), max(ends_ns)) if ends_ns else (0, 0)
    when = f"{_time(span_ns[0])} to {_time(span_ns[1])} UTC" if ends_ns else "No data"
    header = tag("header", tag("h1", title), tag("p", " · ".join(filter(None, (when, filters)))))
    with styled():
        cards = [
            *_troubles(store, selection, found, network, data),
            *_charts(found, network, units, span_ns),
            *_largest(found, units),
            _stations(found, network, data),
            _disturbances(store, selection),
            *_settings(store, units),
        ]
    figures = (tag("div", *map(tag, ("span", "b", "small"), each)) for each in _headlines(found, span_ns))
    footer = tag("footer", tag("p", f"Made by ASP {version('asp-seismic')}."))
    return document(
        f"{title}: seismicity report", header, tag("div", *figures, kind="figures"), tag("main", *cards), footer
    )


def _time(time_ns: int, digits: int = 19) -> str:
    return clock(time_ns)[:digits].replace("T", " ")


def _headlines(found: Digest, span_ns: tuple[int, int]) -> Iterator[tuple[str, str, str]]:
    events, seconds = len(found.times_ns), (span_ns[1] - span_ns[0]) / NS_PER_S
    yield "Events", f"{events:,}", f"{int(found.columns['reviewed'].sum()):,} reviewed"
    if seconds:
        per, per_s = next((words, unit_s) for words, unit_s, above_s in _RATE_UNITS if seconds > above_s)
        yield "Rate", rounded(events / seconds * per_s), f"{per}, over {span(seconds)}"
    else:
        yield "Rate", "-", ""
    size = found.largest[0].size if found.largest else None
    if size and size.magnitude and size.magnitude.value is not None:
        yield "Largest", f"{size.preferred} {size.magnitude.value:z.1f}", _time(found.largest[0].origin.time_ns)
    else:
        yield "Largest", "-", "no magnitudes"
    if found.sizes and (b := (law := found.sizes.recurrence).b).value is not None:
        yield "b-value", f"{b.value:.2f} ± {charts.b_error(b)}", f"from {law.kind} {law.completeness.value:z.2f} up"
    else:
        yield "b-value", "-", "too few magnitudes"
    if (ratio := found.vp_vs).value is not None:
        yield "Vp/Vs", f"{ratio.value:.3f}", f"± {ratio.error:.3f}, from {counted(ratio.count, 'event')}"
    else:
        yield "Vp/Vs", "-", "too few events"
    if events:
        rms = duration(float(np.nanmedian(found.columns["rms_s"])))
        yield (
            "Median error",
            length(found.horizontal_error_km),
            f"{length(found.depth_error_km)} in depth; rms {rms}",
        )
    else:
        yield "Median error", "-", "no locations"


def _troubles(
    store: Store, selection: Selection, found: Digest, network: Network, data: health.Availability | None
) -> Iterator[Html]:
    lines = [str(each) for each in found.reversals]
    lines += map(str, health.wrong_clocks(store, selection))
    if data and (
        silent := [each.name for each, live in zip(network.stations, data.live, strict=True) if not live.any()]
    ):
        lines.append(f"no usable data from {', '.join(silent)}")
    for start_ns, end_ns in store.skipped_ns:
        if end_ns > (selection.start_ns or -END_OF_TIME_NS) and start_ns <= (selection.end_ns or END_OF_TIME_NS):
            lines.append(f"{_time(start_ns)} to {_time(end_ns)} could not be catalogued")
    lines += [f"{each.part} failed {counted(each.times, 'time')} in the run: {each.cause}" for each in store.faults()]
    if len(lines) > _MOST_TROUBLES:
        lines[_MOST_TROUBLES:] = [f"and {len(lines) - _MOST_TROUBLES:,} more"]
    if lines:
        yield card("Needs a look", tag("ul", *(tag("li", each) for each in lines)), kind="wide trouble")


def _charts(found: Digest, network: Network, units: Units, span_ns: tuple[int, int]) -> Iterator[Html]:
    frame = network.frame
    centre = "" if frame.local else f"From latitude {frame.latitude:z.5f}°, longitude {frame.longitude:z.5f}°."
    yield chart(
        "Map", lambda axes: charts.plan(axes, found, network, units), centre + charts.thinning(found), _MAP_HEIGHT_IN
    )
    if not len(found.times_ns):
        yield card("No events", caption="None was located, or none meets the filters. The stations are listed below.")
        return
    caption = "Colours and sizes are those of the map. The outermost events may lie beyond the edges."
    yield chart(
        "The events, close up", lambda axes: charts.close_up(axes, found, network, units), caption, _MAP_HEIGHT_IN
    )
    yield chart("Section from west to east", lambda axes: charts.section(axes, found, network, units, 0))
    yield chart("Section from south to north", lambda axes: charts.section(axes, found, network, units, 1))
    yield chart("Rate", lambda axes: charts.rate(axes, found, span_ns))
    if sizes := found.sizes:
        unsized = int(np.isnan(found.columns["magnitude"]).sum())
        caption = f"Not shown: {counted(unsized, 'event')} with no magnitude." * bool(unsized)
        yield chart("Magnitude against time", lambda axes: charts.magnitudes(axes, found, span_ns), caption)
        b, positive = sizes.recurrence.b, sizes.recurrence.b_positive
        caption = (
            f"No b-value: {b.reason}." if b.reason else f"By maximum likelihood, from {counted(b.count, 'event')}."
        )
        if positive.value is not None:
            caption += f" b-positive is {positive.value:.2f} ± {charts.b_error(positive)}."
        yield chart("Frequency and magnitude", lambda axes: charts.frequencies(axes, sizes), caption)
    if len(found.wadati_s):
        caption = f"No Vp/Vs: {found.vp_vs.reason}." if found.vp_vs.reason else "The line's slope is Vp/Vs - 1."
        yield chart("Wadati plot", lambda axes: charts.wadati(axes, found), caption + _sampling(found))


def _sampling(found: Digest) -> str:
    return f" From a sample of {found.sampled:,} events, spread evenly." * (found.sampled < len(found.times_ns))


def _largest(found: Digest, units: Units) -> Iterator[Html]:
    rows = []
    for event in found.largest:
        origin, size = event.origin, event.size.magnitude if event.size else None
        magnitude = f"{size.kind} {size.value:z.2f}" if size and size.value is not None else "-"
        used = sum(each.weight > 0 for each in origin.arrivals)
        review = [event.label] * (event.label != "local") + ["reviewed"] * event.reviewed + [event.note]
        quality = (length(origin.horizontal_error_km), used, duration(origin.rms_s), origin.grade)
        place = units.place(origin).values()
        rows.append([event.id, magnitude, _time(origin.time_ns, 23), *place, *quality, "; ".join(filter(None, review))])
    if rows:
        place_names = units.place(found.largest[0].origin)
        header = ["Event", "Magnitude", "Time (UTC)", *place_names, "Error", "Picks", "rms", "Grade", "Review"]
        columns = len(header) - (not any(row[-1] for row in rows))
        listed = table(header[:columns], (row[:columns] for row in rows), ["Review"])
        yield card("Largest events" if found.sizes else "First events", listed, kind="wide")


def _strip(live: list[bool]) -> Html:
    shapes, at = [], 0
    for state, run in groupby(live):
        width = len(list(run))
        shapes += [f"M{at} 0h{width}v1h-{width}z"] * state
        at += width
    return Html(f'<svg viewBox="0 0 {at} 1" preserveAspectRatio="none"><path d="{"".join(shapes)}"/></svg>')


def _stations(found: Digest, network: Network, data: health.Availability | None) -> Html:
    rows, reversed_names = [], {each.station for each in found.reversals}
    decimals = 3 if len(found.times_ns) and np.nanmedian(found.columns["rms_s"]) < 0.002 else 1
    for index, station in enumerate(network.stations):
        row: list[object] = [station.name + " (reversed?)" * (station.name in reversed_names)]
        if data:
            row.append(tag("span", f"{data.live[index].mean():.0%}", _strip(data.live[index].tolist())))
        for phase in PHASES:
            if not (own := found.residuals_s.get((index, phase))):
                row += ["0", "-"]
                continue
            low, middle, high = np.percentile(own, [15.87, 50, 84.13]) * 1000
            row.append(f"{len(own):,} ({len(own) / found.sampled:.0%})")
            row.append(f"{middle:+z.{decimals}f} ± {(high - low) / 2:.{decimals}f}")
        rows.append(row)
    picks = [name for phase in PHASES for name in (f"{phase} picks", f"{phase} residual (ms)")]
    caption = "Picks that were used, and their share of the events. Residuals are observed minus computed: "
    caption += f"the median, and half the range of the middle 68%.{_sampling(found)}"
    if data:
        caption += f" Availability is the share of {health.MOMENTS} moments, from {_time(data.start_ns)} to "
        caption += f"{_time(data.end_ns)}, at which any channel had live data (dark)."
    header = ["Station", *["Availability"] * bool(data), *picks]
    return card(f"Stations ({len(rows):,})", table(header, rows), caption=caption, kind="wide")


def _disturbances(store: Store, selection: Selection) -> Html:
    counts, latest = health.disturbances(store, selection.start_ns, selection.end_ns)
    within = Selection(start_ns=selection.start_ns, end_ns=selection.end_ns)
    for label in ("blast", "distant", "noise"):
        counts[f"labelled {label}"] = count(store, replace(within, labels=(label,)))
    summary = ", ".join(f"{kind} {number:,}" for kind, number in counts.most_common() if number)
    rows = [(_time(each.time_ns), each.kind, len(each.stations), each.reason) for each in latest]
    listed = [table(("Time (UTC)", "Kind", "Stations", "Why"), rows, ["Why"])] * bool(rows)
    caption = f"What else the network saw in this time: {summary}." if summary else "None in this time."
    return card("Disturbances", *listed, caption=caption, kind="wide")


def _changed(settings: object, defaults: object, path: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(settings, Struct) and type(settings) is type(defaults):
        for field in fields(settings):
            yield from _changed(getattr(settings, field.name), getattr(defaults, field.name), f"{path}.{field.name}")
    elif settings != defaults:
        yield path[1:], str(settings)


def _settings(store: Store, units: Units) -> Iterator[Html]:
    network, model = store.earth()
    source = "live data" if store.live else "recorded or simulated waveforms" if store.recipe else "picks"
    corrected = sum(bool(each.p_correction_s or each.s_correction_s) for each in network.stations)
    rows = [
        ("Made from", source),
        ("State", "complete" if store.catalogued_ns == END_OF_TIME_NS else "still open"),
        ("Network", f"{counted(len(network.stations), 'station')}, {length(network.aperture_km)} across"),
        ("Station corrections", f"at {counted(corrected, 'station')}" if corrected else "none"),
        ("Depths", "fixed" if store.depth_fixed else "solved for"),
    ]
    caption = "This catalogue does not hold the settings of its methods."
    if methods := store.methods:
        rows += _changed(methods, Methods())
        caption = "Keys of the associator, locator, magnitudes and spectra that are not listed are at their defaults."
    yield card("Settings", table(("Setting", "Value"), rows, ["Value"]), caption=caption)
    header = [f"Top, as depth ({units.name})", "Vp (km/s)", "Vs (km/s)", "Vp gradient (1/s)", "Vs gradient (1/s)"]
    columns = 5 if any(each.vp_gradient_per_s or each.vs_gradient_per_s for each in model.layers) else 3
    layers = [
        [f"{each.top_km * units.per_km:zg}", f"{each.vp_km_s:.3f}", f"{each.vs_km_s:.3f}"]
        + [rounded(gradient) for gradient in (each.vp_gradient_per_s, each.vs_gradient_per_s)]
        for each in model.layers
    ]
    yield card("Velocity model", table(header[:columns], (each[:columns] for each in layers)))
