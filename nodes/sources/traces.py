"""ObsPy traces in memory as a source. Gaps and overlaps are treated as in files."""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nodes.formats.pieces import Parts, Samples, Stretch, Warn
from nodes.listing import listing
from nodes.sources import default_step_s
from nodes.sources.notices import Notices
from nodes.sources.rereading import Rereader
from nodes.sources.selection import seismic
from nodes.sources.timeline import Piece, Timeline, play
from pipeline.errors import InputError
from pipeline.records import ChannelId, Packet, Tick

log = logging.getLogger(__name__)

_NAME = Path("the stream")  # where messages name a file


class _Held(NamedTuple):
    stretches: tuple[Stretch]
    samples: Samples

    def decode(self, warn: Warn) -> list[Parts]:
        return [[(0, self.samples)]]


class Traces:
    """Changes no trace, and copies only a step at a time. Raises InputError if none is usable."""

    def __init__(self, traces: Iterable[Any]) -> None:
        self._pieces: list[Piece] = []
        counts: dict[ChannelId, Counter[float]] = defaultdict(Counter)  # of samples, by rate
        unusable = []
        for trace in traces:
            stats, rate_hz = trace.stats, float(trace.stats.sampling_rate)
            channel = ChannelId(stats.network, stats.station, stats.location, stats.channel)
            if not (seismic(channel) and 0 < rate_hz < math.inf and trace.data.dtype.kind in "iuf"):
                unusable.append(str(channel))
                continue
            whole = Packet(channel, int(stats.starttime.ns), rate_hz, np.ma.getdata(trace.data))
            runs = np.ma.clump_unmasked(np.ma.asarray(trace.data)) if len(trace) else ()  # type: ignore[no-untyped-call]
            for run in runs:
                samples = whole.samples[run]
                stretch = Stretch(channel, whole.time_ns(int(run.start)), rate_hz, len(samples))
                self._pieces.append(Piece(stretch, _NAME, _Held((stretch,), samples), 0))
                counts[channel][rate_hz] += len(samples)
        if not self._pieces:
            raise InputError(f"{_NAME} holds no seismic waveforms" + f", only {listing(unusable)}" * bool(unusable))
        if unusable:
            log.warning("left out channels that hold no ground motion: %s", listing(unusable, len(unusable)))
        self._pieces.sort(key=lambda piece: piece.due_ns)
        self.channels = {channel: counts[channel].most_common(1)[0][0] for channel in sorted(counts)}
        stretches = [piece.stretch for piece in self._pieces]
        self.span_ns = min(each.start_ns for each in stretches), max(each.end_ns for each in stretches)

    def cut(self, start_ns: int, end_ns: int) -> Iterator[Packet]:
        return Rereader(self._pieces, lambda topic, message: None).cut(start_ns, end_ns)

    def batches(self, step_s: float | None = None) -> Iterator[tuple[list[Packet], Tick]]:
        warn = Notices(log).warn

        def load(piece: Piece) -> Parts:
            return piece.chunk.decode(warn)[0]

        timelines = {channel: Timeline(channel, load, warn) for channel in self.channels}
        return play(iter(self._pieces), timelines, step_s or default_step_s(self.channels.values()))
