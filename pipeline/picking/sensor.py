"""The stage that joins the components of one sensor, runs a picker on them and measures what it finds."""

from collections import deque
from collections.abc import Mapping, Sequence
from operator import attrgetter
from types import MappingProxyType

import numpy as np

from pipeline.earth.response import Calibration, Response
from pipeline.earth.stations import STEEP_DEG
from pipeline.figures import shortened
from pipeline.measuring.spectrometer import Spectrometer
from pipeline.picking.conditioning import Block, Run, sample_index
from pipeline.picking.picker import Detection, Picker, PickerFactory
from pipeline.records import END_OF_TIME_NS, NS_PER_S, ChannelId, Floats, Measurement, Onset

USUAL_ROWS = {"Z": 0, "3": 0, "N": 1, "1": 1, "Y": 1, "R": 1, "E": 2, "2": 2, "X": 2, "T": 2}
IDLE_SAMPLES = 4096
"""A picker outlives a gap this much longer than its lag; after a longer one it starts afresh."""
CHUNK_SAMPLES = 32768
_DEALING_ORDER = attrgetter("run.start_ns", "channel", "index")

Calibrations = Mapping[ChannelId, Sequence[Calibration]]


class Sensor:
    """Works only up to the time given to `advance`, so a missing component holds nothing up."""

    def __init__(
        self,
        make_picker: PickerFactory,
        dips_deg: Mapping[ChannelId, float] = MappingProxyType({}),
        calibrations: Calibrations = MappingProxyType({}),
    ) -> None:
        self._make_picker = make_picker
        self._dips_deg, self._calibrations = dips_deg, calibrations
        self._tracks: list[_Track] = []
        self._places: dict[tuple[ChannelId, float], tuple[_Track, int]] = {}
        self._waiting: list[Block] = []
        self._until_ns = -END_OF_TIME_NS

    @property
    def complete_ns(self) -> int:
        """Every onset before this time has been returned, and every measurement made."""
        return min([track.complete_ns(self._until_ns) for track in self._tracks] or [self._until_ns])

    def feed(self, block: Block) -> None:
        self._waiting.append(block)

    def advance(self, until_ns: int) -> list[Onset]:
        """Pick up to a time before which every component's blocks have been fed."""
        self._until_ns = max(self._until_ns, until_ns)
        # Sorted, so that rows are dealt out alike in whatever order the workers ran.
        for block in sorted(self._waiting, key=_DEALING_ORDER):
            key = block.channel, block.run.rate_hz
            track, row = self._places.get(key) or self._place(*key)
            if len(block.samples):
                track.blocks[row].append(block)
        self._waiting.clear()
        return [onset for track in self._tracks for onset in track.advance(self._until_ns)]

    def take_measurements(self) -> list[Measurement]:
        """Those that were made since the last call. They follow their onsets by the length of their windows."""
        taken = [each for track in self._tracks for each in track.measurements]
        for track in self._tracks:
            track.measurements.clear()
        return taken

    def hints(self) -> list[Onset]:
        """Onsets that the picker has not made up its mind about, since the last call. Only some pickers have them."""
        return [onset for track in self._tracks for onset in track.hints()]

    def _place(self, channel: ChannelId, rate_hz: float) -> tuple["_Track", int]:
        rows = self._rows(channel)
        free = [(track, row) for track in self._tracks for row in rows if track.has_room(row, rate_hz)]
        if not free:
            self._tracks.append(_Track(self._make_picker, rate_hz, self._calibrations))
        track, row = self._places[channel, rate_hz] = free[0] if free else (self._tracks[-1], rows[0])
        track.channels[row] = channel
        return track, row

    def _rows(self, channel: ChannelId) -> tuple[int, ...]:
        """The rows that a channel may take, best first."""
        usual = USUAL_ROWS.get(channel.channel[-1:].upper())
        if channel.channel.endswith("3"):  # the vertical of 1, 2, 3, but not of Z, 2, 3
            known = {*(each.channel for each in self._waiting), *(each for each, _ in self._places)}
            usual = 1 if {each.channel[-1:].upper() for each in known} - {"2"} == {"Z", "3"} else 0
        dip_deg = self._dips_deg.get(channel)
        if dip_deg is None and usual is None:
            return 0, 1, 2
        if usual == 0 if dip_deg is None else abs(dip_deg) > STEEP_DEG:
            return (0,)
        return (2, 1) if usual == 2 else (1, 2)


class _Track:
    """Up to three components at one sample rate, and their picker."""

    def __init__(self, make_picker: PickerFactory, rate_hz: float, calibrations: Calibrations) -> None:
        self.channels: list[ChannelId | None] = [None, None, None]
        self.blocks: list[deque[Block]] = [deque(), deque(), deque()]
        self.measurements: list[Measurement] = []
        self._make_picker, self._rate_hz, self._calibrations = make_picker, rate_hz, calibrations
        self._runs: list[deque[Run]] = [deque(), deque(), deque()]
        self._picker: Picker | None = None
        self._spectrometer: Spectrometer  # made with each picker
        self._index = self._data_end = 0

    def has_room(self, row: int, rate_hz: float) -> bool:
        return rate_hz == self._rate_hz and self.channels[row] is None

    def complete_ns(self, until_ns: int) -> int:
        if until_ns == END_OF_TIME_NS:
            return until_ns
        # Some samples are held back for rounding to the grid; a picker may date an onset as far back as its lag.
        behind = 3 + (self._spectrometer.lag if self._picker else 0)
        complete_ns = max(-END_OF_TIME_NS, until_ns - round(behind * NS_PER_S / self._rate_hz))
        # An onset lies before its index by its filter's delay, and its measurement with it.
        return min(complete_ns, self._spectrometer.waiting_ns) if self._picker else complete_ns

    def advance(self, until_ns: int) -> list[Onset]:
        stop = sample_index(until_ns, self._rate_hz) - 1
        onsets: list[Onset] = []
        while True:
            if self._picker is None:
                following = min((queue[0].index for queue in self.blocks if queue), default=stop)
                if following >= stop:
                    return onsets
                self._index = self._data_end = following
                self._picker = self._make_picker(self._rate_hz, following)
                if calibrate := getattr(self._picker, "calibrate", None):
                    calibrate(self._response)
                self._spectrometer = Spectrometer(self._rate_hz, following, self._picker.lag)
            expiry = self._data_end + self._picker.lag + IDLE_SAMPLES
            if self._index >= expiry:
                self._picker = None
            elif self._index >= stop:
                return onsets
            else:
                end = min(stop, self._index + CHUNK_SAMPLES)
                if end > expiry:  # data that begins after it is the next picker's, however early it was fed
                    blocks = [block for queue in self.blocks for block in queue if block.index < expiry]
                    end = min(end, max([expiry] + [block.index + len(block.samples) for block in blocks]))
                samples = self._take(end)
                found = []
                for detection in self._picker.feed(samples):
                    onsets.append(self._onset(detection))
                    found.append((detection.index, onsets[-1]))
                self.measurements += self._spectrometer.feed(samples, found, self.channels)
                self._forget(self._index - self._picker.lag)

    def hints(self) -> list[Onset]:
        return [self._onset(each) for each in getattr(self._picker, "hints", list)()]

    def _take(self, end: int) -> Floats:
        start, samples = self._index, np.empty((3, end - self._index))
        samples.fill(np.nan)
        for row, queue in enumerate(self.blocks):
            runs = self._runs[row]
            while queue and (first := (block := queue[0]).index) < end:
                block_end = first + len(block.samples)
                low, high = first if first > start else start, block_end if block_end < end else end
                if high > low:
                    samples[row, low - start : high - start] = block.samples[low - first : high - first]
                    if high > self._data_end:
                        self._data_end = high
                if not runs or runs[-1] != block.run:
                    runs.append(block.run)
                if block_end > end:
                    break
                queue.popleft()
        self._index = end
        return samples

    def _forget(self, index: int) -> None:
        for runs in self._runs:
            while len(runs) > 1 and runs[1].first <= index:
                runs.popleft()

    def _time_ns(self, row: int, index: int) -> int:
        for run in reversed(self._runs[row]):
            if run.first <= index:
                return run.time_ns(index)
        return self._runs[row][0].time_ns(index)

    def _response(self, row: int, index: int) -> Response | None:
        channel, time_ns = self.channels[row], self._time_ns(row, index)
        epochs = self._calibrations.get(channel, ()) if channel else ()
        return next((each.response for each in epochs if each.covers(time_ns, time_ns + 1)), None)

    def _onset(self, found: Detection) -> Onset:
        channel = self.channels[found.row]
        assert channel is not None
        vertical = self.channels[0]
        # Rounded to what is meaningful, so that the last bits of a restarted filter do not show.
        return Onset(
            channel,
            self._time_ns(found.row, found.index) - round(round(found.early_samples, 2) * NS_PER_S / self._rate_hz),
            shortened(found.sigma_samples / self._rate_hz),
            shortened(found.strength),
            round(found.s_lean, 2),
            round(found.first_motion, 2),
            shortened(found.amplitude),
            shortened(found.frequency_hz),
            found.shape,
            round(found.crowding, 1),
            vertical.channel if vertical and found.row and found.first_motion else "",
            found.phase,
            found.worker,
        )
