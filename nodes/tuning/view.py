"""What the plot shows: which channel and time, and each picker's curves there."""

import importlib
from collections.abc import Mapping, Sequence

import numpy as np
from msgspec import Struct

from nodes.formats.times import parse_typed_ns
from nodes.link.messages import START_OF_TIME_NS
from nodes.listing import listing
from nodes.pickers import load_model, picker_factory
from nodes.sources import Source
from nodes.sources.selection import selected
from nodes.terminal import clock
from nodes.tuning.replay import Wish
from nodes.tuning.slides import Span
from pipeline.errors import InputError
from pipeline.picking import multiband, neural
from pipeline.picking.classic import tdetect
from pipeline.picking.classic.prefilter import Filter
from pipeline.picking.conditioning import Block, Conditioner, sample_index
from pipeline.picking.memory import memory_ns
from pipeline.picking.picker import Detection
from pipeline.picking.sensor import USUAL_ROWS, Sensor
from pipeline.picking.settings import PickerSettings
from pipeline.records import END_OF_TIME_NS, NS_PER_S, ChannelId, Floats, Origin, Packet

Curves = dict[str, Floats]

FEWEST_SAMPLES, USUAL_SAMPLES, MOST_SAMPLES = 16, 6000, 2**21
"""In a plot. The usual is for one with no event to go by, and the most bounds the memory."""
BEFORE, AFTER = 2.0, 3.0
"""An event is shown from so many times its last travel time before its origin, to so many after.
A short one is lengthened, so that the noise can be seen too."""
HIGH_PASS_SHARE, SWELL = 0.01, 3.0
"""Where what lies below this share of the sample rate makes the noise so many times wider, it is also filtered out."""


class View(Struct, frozen=True):
    channel: ChannelId
    rate_hz: float
    span: Span

    @property
    def indices(self) -> tuple[int, int]:
        return sample_index(self.span[0], self.rate_hz), sample_index(self.span[1], self.rate_hz)


def parse_wish(
    glob: str | None, start: str | None, end: str | None, rates_hz: Mapping[ChannelId, float], data: Span
) -> Wish:
    """Raises InputError for what can be told to be wrong before any work."""
    channels = tuple(each for each in rates_hz if not glob or selected(each, [glob, f"*.{glob}"]))
    if not channels:
        raise InputError(f"--plot {glob}: no such channel is picked; there are {listing(map(str, rates_hz), 6)}")
    start_ns, end_ns = _time("--plot-start", start, START_OF_TIME_NS), _time("--plot-end", end, END_OF_TIME_NS)
    if start_ns >= end_ns:
        raise InputError(f"--plot-end {end}: it must be after --plot-start")
    if start_ns >= data[1] or end_ns <= data[0]:
        flag = f"--plot-start {start}" if start_ns >= data[1] else f"--plot-end {end}"
        raise InputError(f"{flag}: the data is from {clock(data[0])} to {clock(data[1])}")
    span = max(start_ns, data[0]) if start else start_ns, min(end_ns, data[1]) if end else end_ns
    if start and end:
        counts = {each: (span[1] - span[0]) * rates_hz[each] / NS_PER_S for each in channels}
        channels = tuple(each for each in channels if FEWEST_SAMPLES <= counts[each] <= MOST_SAMPLES)
        if not channels:
            limits = f"{FEWEST_SAMPLES} to {MOST_SAMPLES:,}"
            raise InputError(f"--plot-end {end}: that is {min(counts.values()):,.0f} samples; a plot takes {limits}")
    return Wish(channels, span)


def _time(flag: str, text: str | None, default_ns: int) -> int:
    try:
        return default_ns if text is None else parse_typed_ns(text)
    except ValueError:
        raise InputError(f"{flag} {text}: not a time like 2024-05-17T08:30:12.345Z") from None


def choose_view(
    wish: Wish,
    example: Origin | None,
    rates_hz: Mapping[ChannelId, float],
    live_since_ns: Mapping[ChannelId, int | None],
) -> View:
    """The vertical that is nearest to the example event; without one, the start of a vertical's data."""
    picks = sorted((each.pick for each in example.arrivals), key=lambda each: each.time_ns) if example else []
    picks = [each for each in picks if wish.span[0] <= each.time_ns < wish.span[1]]
    ranks = {pick.channel.sensor: rank for rank, pick in reversed(list(enumerate(picks)))}

    def order(each: ChannelId) -> tuple[int, bool, int]:
        dead = live_since_ns.get(each) is None
        return ranks.get(each.sensor, len(picks)), dead, USUAL_ROWS.get(each.channel[-1:].upper(), 0)

    channel = min(wish.channels, key=order)
    sample_ns = NS_PER_S / rates_hz[channel]
    start_ns, length_ns = live_since_ns.get(channel) or 0, round(USUAL_SAMPLES * sample_ns)
    if example:
        travel_ns = max(picks[-1].time_ns - example.time_ns, USUAL_SAMPLES * sample_ns / (BEFORE + AFTER) / 2)
        travel_ns = min(travel_ns, MOST_SAMPLES * sample_ns / (BEFORE + AFTER))
        start_ns, length_ns = example.time_ns - round(BEFORE * travel_ns), round((BEFORE + AFTER) * travel_ns)
    low_ns, high_ns = wish.span
    start_ns = low_ns if low_ns > START_OF_TIME_NS else high_ns - length_ns if high_ns < END_OF_TIME_NS else start_ns
    return View(channel, rates_hz[channel], (start_ns, high_ns if high_ns < END_OF_TIME_NS else start_ns + length_ns))


class Excerpt:
    """A sensor's samples as its picker gets them, from early enough for any of the pickers to have settled."""

    def __init__(
        self,
        view: View,
        sources: Sequence[Source],
        dips_deg: Mapping[ChannelId, float],
        pickers: Sequence[PickerSettings],
    ) -> None:
        # As much after the span, for what a picker looks ahead.
        reach_ns = max(memory_ns(picker_factory(each), view.rate_hz) or 0 for each in pickers)
        reach = min(sample_index(reach_ns, view.rate_hz), MOST_SAMPLES)
        (first, stop), self._rate_hz = view.indices, view.rate_hz
        self._index, self._shown = first - reach, slice(reach, reach + stop - first)
        self._rows = np.full((3, stop - first + 2 * reach), np.nan)
        own = np.full(self._rows.shape[1], np.nan)
        sensor = Sensor(lambda _, index: _Recorder(self._rows, index - self._index), dips_deg)
        reach_ns = round(reach * NS_PER_S / view.rate_hz)
        for block in _blocks(view, sources, view.span[0] - reach_ns, view.span[1] + reach_ns):
            sensor.feed(block)
            if block.channel == view.channel:
                _paste(own, block.index - self._index, block.samples)
        sensor.advance(END_OF_TIME_NS)
        self.counts = own[self._shown]
        title, low_hz = f"{view.channel}, {view.rate_hz:g} samples a second", HIGH_PASS_SHARE * view.rate_hz
        self.traces, passed = {title: self.counts}, Filter(view.rate_hz, low_hz, None, steep=True)(own)[self._shown]
        if _spread(self.counts) > SWELL * _spread(passed):
            self.traces[f"The same above {low_hz:g} Hz"] = passed

    def curves(self, settings: PickerSettings) -> tuple[Curves, Curves]:
        """The characteristic functions and the thresholds."""
        arguments = settings, self._rate_hz, self._rows
        if settings.kind == "default":
            both = multiband.characteristic(*arguments, self._index)
        elif settings.kind == "phasenet":
            both = neural.characteristic(load_model(settings.weights or ""), *arguments, self._index)
        else:
            both = importlib.import_module(f"pipeline.picking.classic.{settings.kind}").characteristic(*arguments)
        return self._cut(both)

    def distant_curves(self, settings: PickerSettings) -> tuple[Curves, Curves]:
        """Likewise of the distant trigger. None at a rate that is too low for it."""
        return self._cut(tdetect.characteristic(settings, self._rate_hz, self._rows))

    def _cut(self, both: tuple[Curves, Curves]) -> tuple[Curves, Curves]:
        functions, thresholds = ({name: curve[self._shown] for name, curve in each.items()} for each in both)
        return functions, thresholds


class _Recorder:
    """A picker that only copies its samples."""

    lag = 0

    def __init__(self, rows: Floats, place: int) -> None:
        self._rows, self._place = rows, place

    def feed(self, samples: Floats) -> list[Detection]:
        _paste(self._rows, self._place, samples)
        self._place += samples.shape[1]
        return []


def _spread(counts: Floats) -> float:
    known = counts[~np.isnan(counts)]
    return float(np.median(abs(known - np.median(known)))) if len(known) else 0.0


def _paste(target: Floats, place: int, samples: Floats) -> None:
    samples, room = samples[..., max(0, -place) :], target[..., max(0, place) :]
    count = min(samples.shape[-1], room.shape[-1])
    np.copyto(room[..., :count], samples[..., :count], where=~np.isnan(samples[..., :count]))


def _blocks(view: View, sources: Sequence[Source], start_ns: int, end_ns: int) -> list[Block]:
    packets: dict[ChannelId, list[Packet]] = {}
    for source in sources:
        for packet in source.cut(start_ns, end_ns):
            if packet.channel.sensor == view.channel.sensor and packet.rate_hz == view.rate_hz:
                packets.setdefault(packet.channel, []).append(packet)
    blocks = []
    for channel, own in packets.items():
        conditioner = Conditioner(channel)
        for packet in sorted(own, key=lambda each: each.start_ns):
            blocks += conditioner.feed(packet)[0]
        blocks += conditioner.advance(END_OF_TIME_NS)[0]
    return blocks
