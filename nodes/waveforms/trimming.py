"""Packets cut to a span, and joined with no sample twice."""

import math
from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import attrgetter

import numpy as np

from pipeline.records import NS_PER_S, Packet

_ROUNDING_NS = 2
_SAME_RATE = 1e-7
"""miniSEED may keep a rate as a 32-bit float."""


def trimmed(packet: Packet, start_ns: int, end_ns: int) -> Packet | None:
    """The samples from one time up to but not at another; None if there are none."""
    per_ns, zero_ns = packet.rate_hz / NS_PER_S, packet.start_ns + _ROUNDING_NS
    first = max(0, math.ceil((start_ns - zero_ns) * per_ns))
    stop = min(len(packet.samples), math.ceil((end_ns - zero_ns) * per_ns))
    if first >= stop:
        return None
    if stop - first == len(packet.samples):
        return packet
    return Packet(packet.channel, packet.time_ns(first), packet.rate_hz, packet.samples[first:stop])


def half_sample_ns(rate_hz: float) -> int:
    return round(NS_PER_S / rate_hz / 2)


def joined(packets: Iterable[Packet]) -> list[Packet]:
    """One channel's packets as unbroken runs in time order. Where they overlap, what began first stays.

    A run ends where the packets' clock has left it by a quarter of a sample, so that a drift never looks like overlap.
    """
    runs: list[list[Packet]] = []
    count = 0
    for packet in sorted(packets, key=attrgetter("start_ns")):
        follows = bool(runs) and _continues(runs[-1][0], count, packet)
        if runs and not follows:
            if not (rest := _after(runs[-1][-1], packet)):
                continue
            head, packet = runs[-1][0], rest
            alike = abs(rest.rate_hz / head.rate_hz - 1) < _SAME_RATE and rest.samples.dtype == head.samples.dtype
            follows = alike and 2 * abs(rest.start_ns - head.time_ns(count)) <= half_sample_ns(rest.rate_hz)
        if not follows:
            runs.append([])
            count = 0
        runs[-1].append(packet)
        count += len(packet.samples)
    return [_whole(run) for run in runs]


def cut_runs(packets: Iterable[Packet], start_ns: int, end_ns: int) -> Iterator[Packet]:
    """From packets in order of channel, with one channel in memory at a time."""
    for _, own in groupby(packets, lambda each: each.channel):
        parts = [part for packet in own if (part := trimmed(packet, start_ns, end_ns))]
        yield from joined(parts) if len(parts) > 1 else parts


def _continues(head: Packet, count: int, packet: Packet) -> bool:
    """Exactly, after so many samples, as nearly all packets do."""
    same = packet.rate_hz == head.rate_hz and packet.samples.dtype == head.samples.dtype
    return same and packet.start_ns == head.time_ns(count) and len(packet.samples) > 0


def _after(last: Packet, packet: Packet) -> Packet | None:
    rest = trimmed(packet, last.end_ns - half_sample_ns(packet.rate_hz), packet.end_ns)
    # One sample too many, and of another value, is a small step of the clock.
    stepped = rest and len(rest.samples) == len(packet.samples) - 1 and packet.samples[0] != last.samples[-1]
    return packet if stepped else rest


def _whole(run: list[Packet]) -> Packet:
    head = run[0]
    if len(run) == 1:
        return head
    return Packet(head.channel, head.start_ns, head.rate_hz, np.concatenate([each.samples for each in run]))
