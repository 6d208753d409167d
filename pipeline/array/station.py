"""The stage that turns an array's samples into bearings.

Data time is cut into frames. Each is judged from a window of samples round it and from nothing else, so packet
sizes and restarts cannot show.
"""

import logging
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from pipeline.array import beams, fk, trigger
from pipeline.array.members import Position, layout_fault
from pipeline.array.plan import STA_CELLS, Bank, Plan
from pipeline.array.settings import ArraySettings
from pipeline.array.traces import Traces, bridge_spikes, prepare
from pipeline.earth.model import VelocityModel
from pipeline.errors import InputError
from pipeline.figures import rounded, shortened
from pipeline.picking.conditioning import QUIET_FLAT_SAMPLES, Block, Run, sample_index
from pipeline.records import END_OF_TIME_NS, NS_PER_S, Bearing, ChannelId, Floats

_log = logging.getLogger(__name__)

FRAME_STAS, HISTORY_STAS, HOLD_OFF_STAS = 8, 40, 3
"""In the longest STA: a frame, the noise before it, and the quiet that ends a coda."""
CHANCE_SENSORS = 5.0
"""Coherence times the number of sensors. Unrelated signals reach about this on their best beam, or in a small array
the root of that number."""
LOUD, LOUD_CHANCE = 2.0, 1.3
"""At so many thresholds noise excuses no incoherence, and scattered waves must not pass: the bar is so much higher."""


class _Arrival(NamedTuple):
    opened: int
    onset: int
    """Both are sample indices."""
    snr: float
    bank: Bank
    beam: int


class ArrayStation:
    """Works only up to the time given to `advance`, so a missing sensor holds nothing up.

    `signs` undo known reversals. `model` tells which slownesses are S. Raises InputError for a useless layout.
    """

    def __init__(
        self,
        name: str,
        settings: ArraySettings,
        positions_km: Mapping[ChannelId, Position],
        rate_hz: float,
        signs: Mapping[ChannelId, int] = MappingProxyType({}),
        model: VelocityModel | None = None,
    ) -> None:
        self.name, self.channels = name, sorted(positions_km)
        positions = np.array([positions_km[each] for each in self.channels], float)
        if fault := layout_fault(positions):
            raise InputError(f"array {name}: {fault}")
        self.plan = plan = Plan(name, settings, positions, float(rate_hz), model)
        self.heard: set[ChannelId] = set()
        """The channels that have had usable samples."""
        self.judged = False
        """Whether any frame has had data enough."""
        self._settings, self._signs = settings, signs
        self._rows = {channel: row for row, channel in enumerate(self.channels)}
        self._grid = Run(0, plan.rate_hz, 0)
        self._sta = sta = max(bank.sta for bank in plan.banks)
        self._frame = max(FRAME_STAS * sta, 2 * plan.reach)
        # A frame takes in the end of the last, whose other LTA might have left a detection to it.
        self._overlap = 2 * sta
        self._coda = self._overlap + (trigger.CODA_STAS + 2) * sta + 2 * plan.reach
        self._before = self._coda + HISTORY_STAS * sta + plan.reach
        self._search = 4 * sta + 2 * plan.reach
        self._after = self._search + 2 * sta + plan.reach
        self._blocks: list[Block] = []
        self._next: int | None = None  # the first sample of the frame to be judged
        self._recent: list[_Arrival] = []
        self._named: set[tuple[ChannelId, str]] = set()
        self._opposed: Counter[ChannelId] = Counter()
        self._until_ns = -END_OF_TIME_NS

    @property
    def complete_ns(self) -> int:
        """Every bearing before this time has been returned."""
        if abs(self._until_ns) == END_OF_TIME_NS:
            return self._until_ns
        waiting = (self._stop() - self._after) // self._frame * self._frame
        return self._grid.time_ns(waiting - self._overlap - 2 * self._sta - 1)

    @property
    def memory_ns(self) -> int:
        """No sample earlier than this before a bearing has a say in it."""
        samples = QUIET_FLAT_SAMPLES + self._before + 2 * self._frame + self._search
        return math.ceil(float(samples) * NS_PER_S / self.plan.rate_hz)

    def describe(self) -> dict[str, str]:
        plan = self.plan
        return {
            "sensors": f"{len(self.channels)} over {rounded(plan.aperture_km)} km at {plan.rate_hz:g} Hz",
            "reference": str(self.channels[plan.reference]),
            "bands": ", ".join(f"{rounded(each.low_hz)}-{rounded(each.high_hz)}" for each in plan.banks) + " Hz",
            "beams": f"{sum(len(each.delays) for each in plan.banks)} {self._settings.weights}",
            "slowness": f"up to {rounded(plan.max_slowness)} s/km, S from {rounded(plan.s_slowness)}",
        }

    def feed(self, block: Block) -> None:
        if block.channel not in self._rows:
            return
        if block.run.rate_hz != self.plan.rate_hz:
            self._name(block.channel, f"is left out while it is not at the array's {self.plan.rate_hz:g} Hz")
        elif not np.isnan(block.samples).all():
            self.heard.add(block.channel)
            self._blocks.append(block)

    def advance(self, until_ns: int) -> list[Bearing]:
        """Work up to a time before which every sensor's blocks have been fed."""
        self._until_ns = max(self._until_ns, until_ns)
        found: list[Bearing] = []
        stop = self._stop()
        while self._blocks and (self._next is None or self._next + self._frame + self._after <= stop):
            first = min(block.index for block in self._blocks) // self._frame * self._frame
            start = first if self._next is None else max(first, self._next)
            if start + self._frame + self._after > stop:
                break
            found += self._judge(start)
            self._next = start + self._frame
            self._blocks = [each for each in self._blocks if each.index + len(each.samples) > self._next - self._before]
        return found

    def _stop(self) -> int:
        return sample_index(self._until_ns, self.plan.rate_hz) - 1

    def _window(self, start: int) -> tuple[Floats, Floats]:
        """The samples, and how much later than the common grid each sensor takes them."""
        first, stop = start - self._before, start + self._frame + self._after
        raw, lags_s = np.full((len(self.channels), stop - first), np.nan), np.zeros(len(self.channels))
        for block in sorted(self._blocks, key=lambda each: each.index):
            low, high, row = (
                max(block.index, first),
                min(block.index + len(block.samples), stop),
                self._rows[block.channel],
            )
            if low < high:
                part = block.samples[low - block.index : high - block.index]
                raw[row, low - first : high - first] = self._signs.get(block.channel, 1) * part
                if not np.isnan(part).all():
                    lags_s[row] = (block.run.start_ns - self._grid.time_ns(block.run.first)) / NS_PER_S
        for own in raw:
            bridge_spikes(own)
        return raw, lags_s

    def _judge(self, start: int) -> list[Bearing]:
        raw, lags_s = self._window(start)
        origin = start - self._before
        arrivals: list[tuple[_Arrival, Traces]] = []
        for bank in self.plan.banks:
            if traces := prepare(raw, bank, self.plan.reach):
                arrivals += [(each, traces) for each in self._detect(bank, traces, origin)]
        # One wave shows in several bands, and the clearest speaks for it.
        kept: list[_Arrival] = []
        bearings, due = [], start + self._frame
        for arrival, traces in sorted(arrivals, key=lambda each: -each[0].snr):
            if any(self._same(arrival, other) for other in kept):
                continue
            slowness = arrival.bank.slownesses[arrival.beam]
            wave = fk.analyse(self.plan, arrival.bank, traces, lags_s, arrival.onset - origin, slowness)
            bar = LOUD_CHANCE if arrival.snr > LOUD * self._settings.threshold else 1.0
            if wave and wave.coherence * wave.sensors >= bar * min(CHANCE_SENSORS, math.sqrt(wave.sensors)):
                kept.append(arrival)
                if arrival.opened < due and not any(self._same(arrival, other) for other in self._recent):
                    bearings.append(self._bearing(arrival, wave))
        self._recent = [each for each in kept if each.opened < due]
        return sorted(bearings, key=lambda each: each.time_ns)

    def _detect(self, bank: Bank, traces: Traces, origin: int) -> Iterator[_Arrival]:
        """Those that open a little after the frame too, so that an early band does not speak for a clearer one."""
        reach = self.plan.reach
        span = slice(self._before - self._coda, self._before + self._frame + self._search)
        if self._settings.weights == "noise":
            weights = beams.noise_weights(traces, bank, span)
        else:
            weights = beams.plain_weights(traces, bank)
        ratios = beams.sta_over_lta(traces, bank, weights, span, reach)
        if ratios is None:
            return
        self.judged = True
        hold_off, search = HOLD_OFF_STAS * self._sta // bank.cell, STA_CELLS + 2 * reach // bank.cell
        for cell, beam, peak in trigger.openings(ratios, self._settings.threshold, hold_off, search):
            opened, end = (span.start + each * bank.cell + bank.sta for each in (cell, peak))
            if opened >= self._before - self._overlap:
                # The wave began within the STA that opened, or in time to reach the peak.
                columns = np.arange(opened - 2 * bank.sta, end)
                trace = weights[beam] @ np.take_along_axis(traces.samples, columns + bank.delays[beam, :, None], 1)
                onset = int(columns[trigger.onset(trace.astype(float))])
                yield _Arrival(origin + opened, origin + onset, float(ratios[beam, peak]), bank, beam)

    def _same(self, one: _Arrival, other: _Arrival) -> bool:
        return abs(one.onset - other.onset) <= max(one.bank.sta, other.bank.sta, self.plan.reach)

    def _bearing(self, arrival: _Arrival, wave: fk.Wave) -> Bearing:
        opposed = [self.channels[row] for row in wave.opposed]
        self._opposed.update(opposed)
        for channel in (each for each in opposed if self._opposed[each] > 1):  # once can be chance, or a nodal plane
            self._name(channel, "moves against the rest; if it is reversed, say so in the station file")
        return Bearing(
            self.channels[self.plan.reference],
            self._grid.time_ns(arrival.onset),
            self.name,
            round(wave.back_azimuth_deg, 2) % 360,
            shortened(wave.slowness_s_km),
            shortened(arrival.snr),
            "S" if wave.slowness_s_km >= self.plan.s_slowness else "P",
            shortened(wave.back_azimuth_error_deg),
            shortened(wave.slowness_error_s_km),
            shortened(wave.frequency_hz),
            round(wave.coherence, 3),
            shortened(wave.amplitude),
            wave.sensors,
            tuple(map(str, opposed)),
        )

    def _name(self, channel: ChannelId, trouble: str) -> None:
        if (channel, trouble) not in self._named:
            self._named.add((channel, trouble))
            _log.warning("array %s: %s %s", self.name, channel, trouble)
