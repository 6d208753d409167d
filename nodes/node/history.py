"""What one live channel has sent so far, so that a second copy can be told from other data with the same date."""

from bisect import bisect_right
from collections.abc import Sequence
from operator import itemgetter
from typing import Literal

import numpy as np

from nodes.formats.pieces import Samples
from pipeline.records import END_OF_TIME_NS, NS_PER_S, Packet

PROBES, PROBE_SAMPLES = 8192, 4
"""The first and last few samples of each packet are kept: hours of miniSEED records, or 17 minutes of a Shake."""
MOST_SPANS, RECENT_SPANS = 256, 32
"""Beyond this the shortest hole is forgotten, but for the latest, which may be about to be filled."""
UNPROBED_SAMPLES = 2048
"""Packets are probed together once they hold so many, which costs a tenth of probing each as it comes."""

Likeness = Literal["same", "other", "unknown"]


def count_before(packet: Packet, time_ns: int) -> int:
    """How many of its samples lie more than half a period before a time."""
    return min(max(round((time_ns - packet.start_ns) * packet.rate_hz / NS_PER_S), 0), len(packet.samples))


def alike(rate_hz: float, other_hz: float) -> bool:
    """Some recorders give the rate as measured, a little different each time."""
    return abs(rate_hz - other_hz) <= 0.01 * rate_hz


def part(packet: Packet, first: int, stop: int | None = None) -> Packet:
    return Packet(packet.channel, packet.time_ns(first), packet.rate_hz, packet.samples[first:stop])


class History:
    """At one sample rate, and of a fixed size. All from `had_from_ns` to `had_until_ns` counts as sent."""

    def __init__(self, rate_hz: float, had_until_ns: int, had_from_ns: int = -END_OF_TIME_NS) -> None:
        self.rate_hz = rate_hz
        self._spans = [(-END_OF_TIME_NS, had_until_ns)]
        if had_from_ns > -END_OF_TIME_NS:
            self._spans = [(-END_OF_TIME_NS,) * 2, (min(had_from_ns, had_until_ns), had_until_ns)]
        self._times_ns = np.full(PROBES, -END_OF_TIME_NS)
        self._probes = np.full((PROBES, PROBE_SAMPLES), np.nan, np.float32)
        self._next = 0
        self._unprobed: list[Packet] = []
        self._unprobed_samples = 0

    def ends_at(self, packet: Packet) -> bool:
        """Whether a packet begins where all that has come ends."""
        return abs(packet.start_ns - self._spans[-1][1]) * packet.rate_hz < NS_PER_S / 2 if self._spans else False

    def add(self, row: Sequence[Packet]) -> None:
        """Packets that follow on each other."""
        self._unprobed += row
        for packet in row:
            self._unprobed_samples += len(packet.samples)
        if self._unprobed_samples >= UNPROBED_SAMPLES:
            self._probe()
        spans, start_ns, end_ns = self._spans, row[0].start_ns, row[-1].end_ns
        if spans and start_ns == spans[-1][1]:  # as nearly always
            spans[-1] = spans[-1][0], end_ns
            return
        half_ns = round(NS_PER_S / row[0].rate_hz / 2)
        low = bisect_right(spans, start_ns - half_ns - 1, key=itemgetter(1))
        high = bisect_right(spans, end_ns + half_ns, key=itemgetter(0))
        if low < high:
            start_ns, end_ns = min(start_ns, spans[low][0]), max(end_ns, spans[high - 1][1])
        spans[low:high] = [(start_ns, end_ns)]
        if len(spans) > MOST_SPANS:
            hole = min(range(1, len(spans) - RECENT_SPANS), key=lambda each: spans[each][0] - spans[each - 1][1])
            spans[hole - 1 : hole + 1] = [(spans[hole - 1][0], spans[hole][1])]

    def _probe(self) -> None:
        packets, self._unprobed, self._unprobed_samples = self._unprobed, [], 0
        if not packets:
            return
        counts = np.array([len(each.samples) for each in packets])
        firsts = np.column_stack([0 * counts, np.maximum(counts - PROBE_SAMPLES, 0)])
        stops = counts.cumsum()[:, None, None]
        places = stops + (firsts - counts[:, None])[:, :, None] + np.arange(PROBE_SAMPLES)
        samples = np.concatenate([each.samples for each in packets]).take(places, mode="clip")
        rows = (self._next + np.arange(firsts.size).reshape(firsts.shape)) % PROBES
        self._probes[rows] = np.where(places < stops, _narrow(samples), np.nan)
        lasts = firsts[:, 1].tolist()
        self._times_ns[rows] = [(each.start_ns, each.time_ns(last)) for each, last in zip(packets, lasts, strict=True)]
        self._next = (self._next + firsts.size) % PROBES

    def forget_from(self, time_ns: int) -> None:
        self._spans = [(start, min(end, time_ns)) for start, end in self._spans if start < time_ns]

    def news(self, packet: Packet) -> list[Packet]:
        """The parts whose time nothing has covered yet: the packet itself, if that is all of it."""
        parts, first = [], 0
        for start_ns, end_ns in self._spans[bisect_right(self._spans, packet.start_ns, key=itemgetter(1)) :]:
            low, high = count_before(packet, start_ns), count_before(packet, end_ns)
            if low == len(packet.samples):
                break
            if low < high:
                parts += [part(packet, first, low)] if first < low else []
                first = high
        if first == 0:
            return [packet]
        return [*parts, part(packet, first)] if first < len(packet.samples) else parts

    def in_hole(self, packet: Packet) -> bool:
        """Whether data has come from after it, and either from before it or from right where it ends."""
        start_ns, end_ns = next((span for span in self._spans if span[1] > -END_OF_TIME_NS), self._spans[0])
        leads_up = abs(packet.end_ns - start_ns) * packet.rate_hz <= NS_PER_S / 2
        return packet.start_ns < self._spans[-1][0] and (leads_up or end_ns < packet.end_ns)

    def compare(self, packet: Packet) -> Likeness:
        """With what came for the same time, however that was cut. Unknown if no probe falls within the packet."""
        self._probe()
        count, period_ns = len(packet.samples), NS_PER_S / packet.rate_hz
        earliest_ns = packet.start_ns - round(PROBE_SAMPLES * period_ns)
        near = np.flatnonzero((self._times_ns > earliest_ns) & (self._times_ns < packet.end_ns))
        firsts = np.rint((self._times_ns[near] - packet.start_ns) / period_ns).astype(np.int64)
        places, probes = firsts[:, None] + np.arange(PROBE_SAMPLES), self._probes[near]
        known = (places >= 0) & (places < count) & ~np.isnan(probes)
        if not known.any():
            return "unknown"
        agree = ((_narrow(packet.samples[places.clip(0, count - 1)]) == probes) | ~known).all(axis=1)
        # Where a clock has stepped back there are two versions, and a copy of either has both its ends here.
        return "same" if agree.all() or {0, max(0, count - PROBE_SAMPLES)} <= set(firsts[agree].tolist()) else "other"


def _narrow(samples: Samples) -> Samples:
    if samples.dtype.kind == "f" and samples.itemsize > 4:
        samples = samples.clip(-3e38, 3e38)
    return samples.astype(np.float32)
