"""An event's waveforms, sensor by sensor, with the times that bound its coda."""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pipeline.earth.model import VelocityModel
from pipeline.earth.stations import Network
from pipeline.measuring.amplitudes import clipped_cells
from pipeline.measuring.levels import CELL_SAMPLES
from pipeline.records import NS_PER_S, PHASES, ChannelId, Event, Floats, Origin, Packet
from pipeline.source.coda_q import Record
from pipeline.source.timetable import TIME_SHARE, due_s

FLAT_SAMPLES = 32
"""So many equal samples are a filled gap or a stuck digitiser."""
CLIP_SAMPLES = 32 * CELL_SAMPLES
SLIGHT_MAGNITUDES = 1.0
"""An event so much smaller, which comes with the direct waves, adds a hundredth to the coda's power."""


class Schedule:
    """When the waves of a catalogue's events reach the stations."""

    def __init__(self, network: Network, model: VelocityModel, events: Sequence[Event]) -> None:
        self._network, self._model, self._events = network, model, events
        self._times_ns = [each.origin.time_ns for each in events]
        self.unplaced: set[str] = set()

    def travel_s(self, origin: Origin) -> Floats:
        """Of P and S by station: as picked, or else as the model has them."""
        times_s = due_s(origin, self._network, self._model)
        for pick in (each.pick for each in origin.arrivals if each.weight > 0):
            if (station := self._network.find(pick.channel, pick.time_ns)) is not None:
                times_s[station, PHASES.index(pick.phase)] = (pick.time_ns - origin.time_ns) / NS_PER_S
        return times_s

    def records(self, event: Event, packets: Iterable[Packet]) -> Iterator[tuple[ChannelId, Record | str]]:
        """Each sensor's record, or why it has none."""
        zero_ns, own_s = event.origin.time_ns, self.travel_s(event.origin)
        sensors: dict[ChannelId, list[Packet]] = defaultdict(list)
        for packet in packets:
            sensors[packet.channel.sensor].append(packet)
        end_ns = max((each.end_ns for own in sensors.values() for each in own), default=zero_ns)
        next_s = self._next_s(event, own_s, end_ns)
        for sensor, own in sorted(sensors.items()):
            if (station := self._network.find(own[0].channel, zero_ns)) is None:
                self.unplaced.add(sensor.station_name)
                continue
            (p_s, s_s), (samples, start_ns, rate_hz) = own_s[station].tolist(), _aligned(own)
            start_s, clipped = (start_ns - zero_ns) / NS_PER_S, [_last_clipped(row) for row in samples]
            for row in samples:
                _blank_flat(row)
            counts = np.isfinite(samples).sum(axis=1)
            live = 2 * counts > counts.max()  # a component that is mostly missing would blank the others
            if not live.any() or not s_s > 0:
                yield sensor, "no S travel time" if live.any() else "dead"
                continue
            clipped_s = start_s + float(np.max(np.array(clipped)[live])) / rate_hz
            early_s = p_s * (1 - TIME_SHARE)
            yield sensor, Record(samples[live], start_s, rate_hz, early_s, s_s, clipped_s, float(next_s[station]))

    def _next_s(self, event: Event, own_s: Floats, end_ns: int) -> Floats:
        """By station, the first P of another event whose waves were not over before this one's began."""
        zero_ns, next_s = event.origin.time_ns, np.full(len(own_s), math.inf)
        since_ns = zero_ns - round(2 * np.nanmax(own_s) * NS_PER_S)
        for other in self._events[bisect_left(self._times_ns, since_ns) : bisect_left(self._times_ns, end_ns)]:
            if other.id != event.id:
                p_s, s_s = (self.travel_s(other.origin) * (1 - TIME_SHARE)).T + (other.origin.time_ns - zero_ns) / 1e9
                slight = _magnitude(other) <= _magnitude(event) - SLIGHT_MAGNITUDES
                matters = s_s > (own_s[:, 1] if slight else own_s[:, 0])
                next_s = np.where(matters, np.minimum(next_s, p_s), next_s)
        return next_s


def _magnitude(event: Event) -> float:
    magnitude = event.size.magnitude if event.size else None
    return math.nan if magnitude is None or magnitude.value is None else magnitude.value


def _aligned(packets: Sequence[Packet]) -> tuple[Floats, int, float]:
    """A row for each component, at the rate of the longest run, with NaN where there is nothing at that rate."""
    rate_hz = max(packets, key=lambda each: len(each.samples)).rate_hz
    packets = [each for each in packets if math.isclose(each.rate_hz, rate_hz, rel_tol=1e-4)]
    start_ns, channels = min(each.start_ns for each in packets), sorted({each.channel for each in packets})
    runs = [(round((each.start_ns - start_ns) * rate_hz / NS_PER_S), each) for each in packets]
    samples = np.full((len(channels), max(first + len(each.samples) for first, each in runs)), np.nan)
    for first, each in runs:
        samples[channels.index(each.channel), first : first + len(each.samples)] = each.samples
    samples[np.isinf(samples)] = np.nan
    return samples, start_ns, rate_hz


def _last_clipped(row: Floats) -> float:
    """The index that follows it, by the rule that the workers have."""
    known = np.flatnonzero(np.isfinite(row))
    for first in reversed(range(0, len(known), CLIP_SAMPLES)):
        part = known[first : first + CLIP_SAMPLES]
        own = row[part]
        if np.ptp(own) and (cells := clipped_cells(own, 0, own.mean(), own.min(), own.max())):
            return float(part[: cells.bit_length() * CELL_SAMPLES][-1] + 1)
    return -math.inf


def _blank_flat(row: Floats) -> None:
    if len(row) > FLAT_SAMPLES:
        starts = sliding_window_view(np.diff(row) == 0, FLAT_SAMPLES - 1).all(axis=1)
        row[np.convolve(starts, np.ones(FLAT_SAMPLES)) > 0] = np.nan
