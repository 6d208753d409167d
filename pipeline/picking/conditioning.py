"""One channel's packets, as they come, to evenly spaced samples that are safe to pick."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from pipeline.compiled import borrowing, compiled
from pipeline.earth.response import Calibration
from pipeline.lanes import fused, load, where
from pipeline.measuring.amplitudes import Meter
from pipeline.records import END_OF_TIME_NS, NS_PER_S, ChannelId, Floats, Packet, Summary

FLAT_SAMPLES = 16
"""So many equal samples in a row are a dropout or a stuck digitiser..."""
QUIET_FLAT_SAMPLES = 256
QUIET_STEP_COUNTS, QUIET_STEPS = 2, 4
"""...but a channel whose noise is a count or two can rest for much longer. It shows by so many small steps in a row;
loud noise takes a single one quite often."""
ZEROS_JUMP, HELD_JUMP = 3.0, 1.5
"""A shorter dropout shows by its edges: they are so many times the largest recent step between samples..."""
HELD_CHANCE = 1e-4
"""...and a value must be held for longer than chance would, or the rest just before an onset would be blanked."""
FADE, SLOW_FADE = 1 / 32, 1 / 1024
"""With each new value: of the largest step and the mean, and of the smallest step, which stands for one count."""
SUMMARY_SAMPLES = 1024


class Run(Struct, frozen=True):
    """An unbroken row of samples. Indices count sample periods since 1970, so they agree across a restart."""

    start_ns: int
    rate_hz: float
    first: int

    def time_ns(self, index: int) -> int:
        """Rounded from 1970 on, so that a run that is taken up again at any of its samples has the same times."""
        if not NS_PER_S % self.rate_hz:  # nothing to round, as at most rates
            return self.start_ns + (int(index) - self.first) * int(NS_PER_S / self.rate_hz)
        samples, seconds = self.rate_hz.as_integer_ratio()
        span_ns = 2 * seconds * NS_PER_S
        first_ns = (self.first * span_ns + samples) // (2 * samples)
        return self.start_ns + (int(index) * span_ns + samples) // (2 * samples) - first_ns


class Block(Struct, frozen=True, eq=False):
    """Part of a run, from an index on. Unusable samples are NaN."""

    channel: ChannelId
    run: Run
    index: int
    samples: Floats


class ChannelStatistics(Struct, frozen=True):
    samples: int
    gaps: int
    overlap_samples: int
    flat_samples: int


def sample_index(time_ns: int, rate_hz: float) -> int:
    """The nearest sample period since 1970, in integers: a float runs out of digits at high rates."""
    numerator, denominator = rate_hz.as_integer_ratio()
    return (2 * time_ns * numerator + denominator * NS_PER_S) // (2 * denominator * NS_PER_S)


class Conditioner:
    """Joins packets into runs, trims overlaps, blanks flat stretches, and summarises what it passes on."""

    def __init__(self, channel: ChannelId, calibrations: Sequence[Calibration] = ()) -> None:
        self.channel = channel
        self._meter = Meter(channel, calibrations)
        self._run: Run | None = None
        self._passed = 0  # an index in the run; the samples from there on may yet turn out to be flat
        self._held = np.empty(0)  # those that no summary has yet
        self._flat = np.empty(8)  # _blank_flats' state
        self._summarised = self._summarised_ns = 0  # where the next summary starts
        self._until_ns = self._seen_ns = -END_OF_TIME_NS
        self._samples = self._runs = self._overlap = self._blanked = 0

    @property
    def complete_ns(self) -> int:
        """Every block and summary that starts before this time has been returned."""
        return self._until_ns if self._run is None else min(self._until_ns, self._summarised_ns)

    @property
    def passed_ns(self) -> int:
        """The same for blocks alone, which are far ahead of the summaries."""
        return self._until_ns if self._run is None else min(self._until_ns, self._run.time_ns(self._passed))

    def statistics(self) -> ChannelStatistics:
        return ChannelStatistics(self._samples, max(0, self._runs - 1), self._overlap, self._blanked)

    def feed(self, packet: Packet) -> tuple[list[Block], list[Summary]]:
        """Take the next packet. Where two cover the same time, the first one counts."""
        late = 0 if self._runs == 0 else round((self._seen_ns - packet.start_ns) * packet.rate_hz / NS_PER_S)
        fresh = packet.samples[late:] if late > 0 else packet.samples
        self._overlap += len(packet.samples) - len(fresh)
        if not len(fresh):
            return [], []
        if self._run is not None and late >= 0 and packet.rate_hz == self._run.rate_hz:
            return self._extend(fresh)
        blocks, summaries = self._close()
        self._open(packet.time_ns(max(late, 0)), packet.rate_hz)
        more_blocks, more_summaries = self._extend(fresh)
        return blocks + more_blocks, summaries + more_summaries

    def advance(self, until_ns: int) -> tuple[list[Block], list[Summary]]:
        """Learn that no sample before this time is still to come."""
        self._until_ns = max(self._until_ns, until_ns)
        if self._run is not None and (until_ns - self._seen_ns) * self._run.rate_hz > NS_PER_S / 2:
            return self._close()
        return [], []

    def _open(self, start_ns: int, rate_hz: float) -> None:
        self._run = Run(start_ns, float(rate_hz), sample_index(start_ns, float(rate_hz)))
        self._passed = self._summarised = self._run.first
        self._summarised_ns = start_ns
        self._flat[:] = np.nan, 0, FLAT_SAMPLES, QUIET_STEPS, np.nan, 0, np.inf, np.nan
        self._runs += 1

    def _extend(self, fresh: NDArray[np.number]) -> tuple[list[Block], list[Summary]]:
        assert self._run is not None
        samples = np.concatenate((self._held, fresh), dtype=np.float64)
        decided = len(samples) - _blank_flats(samples, len(self._held), self._flat)
        self._samples += len(fresh)
        self._seen_ns = self._run.time_ns(self._summarised + len(samples))
        return self._pass(samples, decided, _edges(samples[:decided], self._summarised))

    def _close(self) -> tuple[list[Block], list[Summary]]:
        if self._run is None:
            return [], []
        samples, count = np.append(self._held, np.nan), len(self._held)  # settles whether the last ones are padding
        _blank_flats(samples, count, self._flat)
        result = self._pass(samples[:-1], count, sorted({*_edges(samples[:-1], self._summarised), count}))
        self._run = None
        return result

    def _pass(self, samples: Floats, decided: int, edges: list[int]) -> tuple[list[Block], list[Summary]]:
        """The samples start where the next summary does."""
        run, first, index = self._run, self._summarised, self._passed
        assert run is not None
        self._passed, self._held, new = first + decided, samples, samples[index - first : decided]
        # A short block may wait for long, and must not keep all that is held alive.
        blocks = [Block(self.channel, run, index, new.copy() if 2 * len(new) < decided else new)] if len(new) else []
        if len(edges) < 2:
            return blocks, []
        edges_ns = [run.time_ns(first + edge) for edge in edges]
        summaries = self._meter.summarise(samples, first, edges, edges_ns, run.rate_hz)
        self._blanked += sum(edges[k + 1] - edges[k] for k, each in enumerate(summaries) if each.state == "flat")
        self._summarised, self._summarised_ns, self._held = first + edges[-1], edges_ns[-1], samples[edges[-1] :].copy()
        return blocks, summaries


@compiled
def _blank_flats(samples: Floats, start: int, state: Floats) -> int:
    """Turn flat stretches into NaN. Returns how many samples at the end may yet turn out to be flat."""
    value, length, limit, calm = state[0], int(state[1]), int(state[2]), int(state[3])
    into, largest, smallest, mean = state[4], state[5], state[6], state[7]
    for i in range(start, len(samples)):
        sample = load(samples, i)
        if sample == value:
            length += 1
            if length >= limit:
                _blank(samples, i + 1 - limit if length == limit else i, i + 1)
        else:
            out = sample - value
            step = abs(out)
            if (length <= 2) & (value != 0) & (step < 1e30) & (not np.isnan(into)):  # nearly always
                largest, smallest, mean = _follow(value, into, largest, smallest, mean)
            else:
                if length >= limit or not step < 1e30:
                    out = np.nan
                suspect = (length > 2 or value == 0) and length < limit
                if suspect and _is_fill(value, length, into, out, largest, smallest, mean):
                    _blank(samples, i - length, i)
                    out = np.nan
                elif np.isnan(into):
                    mean = value
                elif length < limit:
                    largest, smallest, mean = _follow(value, into, largest, smallest, mean)
            small = (step <= QUIET_STEP_COUNTS) & (step == np.floor(step))  # no branch: noise would make it a guess
            calm = (calm + small) * (small | np.isnan(step))
            limit = QUIET_FLAT_SAMPLES if small & (calm >= QUIET_STEPS) else FLAT_SAMPLES
            value, length, into = sample, 1, out
        if not abs(value) < 1e30:  # infinite, or too large to square
            samples[i] = np.nan
    state[0], state[1], state[2], state[3] = value, length, limit, calm
    state[4], state[5], state[6], state[7] = into, largest, smallest, mean
    return length if length < limit else 0


@borrowing
def _follow(value: float, into: float, largest: float, smallest: float, mean: float) -> tuple[float, float, float]:
    """The last three, after a sound value and the step into it."""
    step, largest, smallest = abs(into), largest * (1 - FADE), smallest * (1 + SLOW_FADE)
    mean = fused(1 - FADE, mean, FADE * value)
    return where(largest > step, largest, step), where(step > smallest, smallest, step), mean


@borrowing
def _blank(samples: Floats, start: int, stop: int) -> None:
    for i in range(start, stop):
        samples[i] = np.nan


@borrowing
def _is_fill(value: float, length: int, into: float, out: float, largest: float, smallest: float, mean: float) -> bool:
    """Whether a few equal samples fill a dropout, given the steps into and out of them: NaN beside a gap."""
    usual = largest + smallest
    if value == 0 and not into * out > 0:
        jump = abs(out) if abs(out) < abs(into) else abs(into)
        if jump > usual and jump * np.sqrt(length) > ZEROS_JUMP * usual:
            return True
    # The ground has moved on under a held value. A clipped wave turns back towards its mean instead.
    onward = out * into > 0 or out * (value - mean) > 0
    moved_on = length > 2 and onward and abs(out) > HELD_JUMP * max(usual, abs(into))
    return moved_on and (smallest / largest) ** (length - 1.0) < HELD_CHANCE


@compiled
def _edges(samples: Floats, index: int) -> list[int]:
    """0, and the places where a summary ends: at fixed data times, and between flat and live samples."""
    flats, edges, fixed = 0, [0], SUMMARY_SAMPLES - index % SUMMARY_SAMPLES
    for i in range(len(samples)):  # a quick count, which nearly always finds none
        flats += np.isnan(samples[i])
    for i in range(fixed, len(samples) + 1, SUMMARY_SAMPLES) if not flats else range(1, len(samples) + 1):
        fixed_here = (i - fixed) % SUMMARY_SAMPLES == 0
        if fixed_here or (i < len(samples) and np.isnan(samples[i]) != np.isnan(samples[i - 1])):
            edges.append(i)
    return edges
