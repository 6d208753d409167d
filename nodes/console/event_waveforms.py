"""An event's cut-out as a browser can draw it: filtered, and with no more points than it has pixels."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta, Struct

from nodes.console.answers import Refused
from nodes.store.catalog import Store
from nodes.waveforms import CUTOUTS
from nodes.waveforms.shelf import file_name, read_cutout
from pipeline.compiled import compiled
from pipeline.earth.stations import Network
from pipeline.measuring.butterworth import section as butterworth
from pipeline.records import NS_PER_S, PHASES, ChannelId, Event, Floats, Packet, Phase
from pipeline.source.timetable import due_s

FULL_SCALE = 1000
"""Each trace is sent in whole numbers up to this, which is finer than any screen."""
PLANNED_WITHIN_NS = 5 * NS_PER_S
"""The boss notes a cut-out as pending a moment after it has stored the event."""

Microseconds = Annotated[int, Meta(gt=-(2**53), lt=2**53)]
Hertz = Annotated[float, Meta(gt=0, le=1e9)]


class Wish(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    start_us: Microseconds
    end_us: Microseconds
    columns: Annotated[int, Meta(ge=1, le=4000)] = 1000
    components: Literal["vertical", "horizontal", "all"] = "all"
    align: Phase | None = None
    """Shifts each station's span by the time that this phase is predicted to take."""
    low_hz: Hertz | None = None
    high_hz: Hertz | None = None

    def __post_init__(self) -> None:
        if self.end_us <= self.start_us:
            raise ValueError("the end must come after the start")
        if self.low_hz and self.high_hz and self.low_hz >= self.high_hz:
            raise ValueError("the filter's lower corner must be below its upper one")


def section(store: Store, folder: Path, event: Event, wish: Wish) -> dict[str, object]:
    """A sensor that lacks the components asked for shows those that it has."""
    (network, model), time_ns = store.earth(), event.origin.time_ns
    try:
        files = sorted((folder / CUTOUTS / file_name(event.id)).glob("*.mseed"))
        channels = _read(folder, event.id, tuple((each, each.stat().st_mtime_ns) for each in files))
    except OSError as error:
        raise Refused(500, f"the waveforms cannot be read: {error.strerror}") from None
    sensors = defaultdict(list)
    for channel in channels:
        sensors[channel.sensor].append(channel)
    traces, times_s = [], np.nan_to_num(due_s(event.origin, network, model))
    for own in sensors.values():
        upright = {each for each in own if _is_vertical(network, each, time_ns)}
        wanted = [
            each for each in own if wish.components == "all" or (each in upright) == (wish.components == "vertical")
        ]
        for channel in sorted(wanted or own, key=lambda each: each not in upright):
            if (place := network.find(channel, time_ns)) is None:
                continue
            shift_s = times_s[place, PHASES.index(wish.align)] if wish.align else 0.0
            sign = network.upward_sign(channel, time_ns) if channel in upright else 1
            about = {"channel": channel, "place": place, "vertical": channel in upright}
            traces.append(about | trace(channels[channel], wish, sign, shift_s))
    packets = [packet for own in channels.values() for packet in own]
    fresh = not packets and store.recipe and time.time_ns() - store.history(event.id)[-1].stored_ns < PLANNED_WITHIN_NS
    coming = bool(event.status == "preliminary" or store.cutout_pending(event.id) or (fresh and not event.reviewed))
    return {
        "traces": traces,
        "span_us": packets and (min(p.start_ns for p in packets) // 1000, max(p.end_ns for p in packets) // 1000),
        "rate_hz": float(np.median([each.rate_hz for each in packets])) if packets else None,
        "coming": coming,
        "message": "" if packets else _why_none(store, event, coming),
    }


def _why_none(store: Store, event: Event, coming: bool) -> str:
    if event.status == "preliminary":
        return "Waveforms are fetched once the event is final."
    if coming:
        return "The waveforms have not come from the nodes yet."
    return "No waveforms were kept for this event." if store.recipe else "This catalogue has picks but no waveforms."


@lru_cache(maxsize=2)
def _read(folder: Path, name: str, version: object) -> dict[ChannelId, list[Packet]]:
    channels = defaultdict(list)
    for packet in read_cutout(folder, name):
        channels[packet.channel].append(packet)
    return dict(channels)


def _is_vertical(network: Network, channel: ChannelId, time_ns: int) -> bool:
    place = network.find(channel, time_ns)
    component = None if place is None else network.stations[place].component(channel, time_ns)
    return component.steep if component else channel.channel.endswith("Z")


def trace(packets: Sequence[Packet], wish: Wish, sign: int = 1, shift_s: float = 0.0) -> dict[str, object]:
    """One channel, scaled to its own peak in view. Each unbroken run has its points, with x in columns."""
    start_ns, span_s = 1000 * wish.start_us + round(shift_s * NS_PER_S), (wish.end_us - wish.start_us) / 1e6
    shown = []
    for packet in packets:
        offset_s = (packet.start_ns - start_ns) / NS_PER_S
        for first, samples in _finite_runs(packet.samples.astype(float)):
            times_s = offset_s + (first + np.arange(len(samples))) / packet.rate_hz
            low, high = np.searchsorted(times_s, (0, span_s)).tolist()
            if high > 0 and low < len(samples):
                view = slice(max(low - 1, 0), high + 1)  # a sample beyond each edge, for the line to reach it
                shown.append(
                    (times_s[view], samples[view], _filtered(samples[: view.stop], packet.rate_hz, wish)[view])
                )
    if not shown:
        return {"runs": [], "peak_counts": None}
    values = np.concatenate([each for *_, each in shown])
    centre = 0.0 if wish.low_hz else float(np.median(values))
    # Dead, it would show a filter's last ringing at full scale.
    peak = float(np.abs(values - centre).max()) if any(np.ptp(raw) for _, raw, _ in shown) else 0.0
    gain, runs = sign * FULL_SCALE / peak if peak else 0.0, []
    for times_s, _, own in shown:
        columns, levels = _decimated(times_s / span_s * wish.columns, (own - centre) * gain)
        runs.append({"x": np.round(columns, 2), "y": np.rint(levels).astype(int)})
    return {"runs": runs, "peak_counts": peak}


def _finite_runs(samples: Floats) -> Iterator[tuple[int, Floats]]:
    edges = np.flatnonzero(np.diff(np.isfinite(samples), prepend=False, append=False)).reshape(-1, 2)
    return ((first, samples[first:last]) for first, last in edges.tolist())


def _filtered(samples: Floats, rate_hz: float, wish: Wish) -> Floats:
    """Causal, two poles at each corner: a zero-phase filter would show an onset early."""
    if not (wish.low_hz or wish.high_hz):
        return samples
    out: Floats = samples - samples[0]  # so that the start is no step
    if wish.low_hz and wish.low_hz >= rate_hz / 2:
        return out * 0
    for corner_hz, high_pass in ((wish.low_hz, True), (wish.high_hz, False)):
        if corner_hz and corner_hz < rate_hz / 2:
            _run_section(out, butterworth(corner_hz, float(rate_hz), high_pass))
    return out if wish.low_hz else np.asarray(out + samples[0])


@compiled
def _run_section(samples: Floats, taps: Floats) -> None:
    first = second = 0.0
    for i in range(len(samples)):
        value = samples[i]
        samples[i] = out = taps[0] * value + first
        first, second = taps[1] * value + second - taps[2] * out, taps[0] * value - taps[3] * out


def _decimated(columns: Floats, levels: Floats) -> tuple[Floats, Floats]:
    """Where a column has more than two samples, its least and its greatest, so that no peak is lost."""
    if len(levels) <= 2 * math.ceil(columns[-1] - columns[0] + 1):
        return columns, levels
    starts = np.flatnonzero(np.diff(np.floor(columns), prepend=-math.inf))
    extremes = np.column_stack([np.minimum.reduceat(levels, starts), np.maximum.reduceat(levels, starts)])
    falling = levels[starts] > levels[np.append(starts[1:], len(levels)) - 1]
    extremes[falling] = extremes[falling, ::-1]
    return np.repeat(np.floor(columns[starts]) + 0.5, 2), extremes.ravel()
