"""The actors that turn one source's samples into reports: a worker for each channel, a stage for each sensor.

They move in step with the source's ticks, so no queue ever holds more than one step. The queues are written
without waiting, which leaves one task switch for each actor and step.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import trio
from msgspec import Struct

from nodes.faults import Faults
from pipeline.earth.response import Calibration
from pipeline.picking.conditioning import Block, ChannelStatistics, Conditioner
from pipeline.picking.picker import PickerFactory
from pipeline.picking.sensor import Sensor
from pipeline.records import ChannelId, Packet, Report, Summary, Tick

Calibrations = Mapping[ChannelId, Sequence[Calibration]]

_MOST_COMPONENTS = 256
"""A sensor's channels differ in one character."""


class Progress(NamedTuple):
    """What a step gave. Every report before `complete_ns` has now been given."""

    reports: list[Report]
    complete_ns: int


class _Conditioned(NamedTuple):
    blocks: list[Block]
    summaries: list[Summary]
    blocks_until_ns: int
    summaries_until_ns: int


class WorkerStatistics(Struct, frozen=True):
    packets: int
    restarts: int
    conditioner: ChannelStatistics
    """Since the last restart."""


class StageStatistics(Struct, frozen=True):
    onsets: int
    restarts: int


class CrewStatistics(Struct, frozen=True):
    workers: dict[ChannelId, WorkerStatistics]
    stages: dict[ChannelId, StageStatistics]


class Worker:
    """Conditions one channel. If that raises, the step's samples are lost and it starts again as after a gap."""

    def __init__(
        self,
        channel: ChannelId,
        stage: trio.MemorySendChannel[_Conditioned],
        faults: Faults,
        calibrations: Sequence[Calibration],
    ) -> None:
        self.inbox, self._steps = trio.open_memory_channel[tuple[list[Packet], Tick]](1)
        self._channel, self._stage, self._faults = channel, stage, faults
        self._calibrations = calibrations
        self._conditioner = Conditioner(channel, calibrations)
        self._packets = self._restarts = 0

    async def run(self) -> None:
        async for packets, tick in self._steps:
            self._packets += len(packets)
            try:
                conditioned = self._condition(packets, tick)
            except Exception as error:
                self._faults.note(f"channel {self._channel}", error)
                self._conditioner = Conditioner(self._channel, self._calibrations)
                self._restarts += 1
                conditioned = _Conditioned([], [], tick.until_ns, tick.until_ns)
            self._stage.send_nowait(conditioned)

    def _condition(self, packets: list[Packet], tick: Tick) -> _Conditioned:
        parts = [*map(self._conditioner.feed, packets), self._conditioner.advance(tick.until_ns)]
        blocks = [block for some, _ in parts for block in some]
        summaries = [summary for _, some in parts for summary in some]
        return _Conditioned(blocks, summaries, self._conditioner.passed_ns, self._conditioner.complete_ns)

    def statistics(self) -> WorkerStatistics:
        return WorkerStatistics(self._packets, self._restarts, self._conditioner.statistics())


class Stage:
    """Joins the components of one sensor and picks them. It recovers as a worker does."""

    def __init__(self, sensor: ChannelId, crew: "Crew", done: trio.MemorySendChannel[Progress]) -> None:
        self.inbox, self._components = trio.open_memory_channel[_Conditioned](_MOST_COMPONENTS)
        self.workers = 0
        self._name, self._crew, self._done = f"sensor {sensor}?", crew, done
        self._sensor = crew.new_sensor()
        self._onsets = self._restarts = 0

    async def run(self) -> None:
        async for first in self._components:
            parts = [first]
            while len(parts) < self.workers:
                try:
                    parts.append(self._components.receive_nowait())
                except trio.WouldBlock:
                    parts.append(await self._components.receive())
            await self._done.send(self._pick(parts))

    def _pick(self, parts: list[_Conditioned]) -> Progress:
        reports: list[Report] = [summary for part in parts for summary in part.summaries]
        complete_ns = min(part.summaries_until_ns for part in parts)
        try:
            for part in parts:
                for block in part.blocks:
                    self._sensor.feed(block)
            onsets = self._sensor.advance(min(part.blocks_until_ns for part in parts))
        except Exception as error:
            self._crew.faults.note(self._name, error)
            self._sensor = self._crew.new_sensor()
            self._restarts += 1
            return Progress(reports, complete_ns)
        self._onsets += len(onsets)
        reports += [*onsets, *self._sensor.take_measurements()]
        return Progress(reports, min(complete_ns, self._sensor.complete_ns))

    def statistics(self) -> StageStatistics:
        return StageStatistics(self._onsets, self._restarts)


class Crew:
    """Starts its actors in `nursery` as their channels first appear. They run until it is cancelled."""

    def __init__(
        self,
        nursery: trio.Nursery,
        make_picker: PickerFactory,
        dips_deg: Mapping[ChannelId, float],
        faults: Faults,
        calibrations: Calibrations = MappingProxyType({}),
    ) -> None:
        self.faults, self._calibrations = faults, calibrations
        self._nursery, self._make_picker, self._dips_deg = nursery, make_picker, dips_deg
        self._workers: dict[ChannelId, Worker] = {}
        self._stages: dict[ChannelId, Stage] = {}
        self._done, self._results = trio.open_memory_channel[Progress](_MOST_COMPONENTS)

    def new_sensor(self) -> Sensor:
        return Sensor(self._make_picker, self._dips_deg)

    async def step(self, packets: list[Packet], tick: Tick) -> Progress:
        """Hand out one slice of data and wait for what it gives."""
        by_channel = defaultdict(list)
        for packet in packets:
            by_channel[packet.channel].append(packet)
        for channel in by_channel.keys() - self._workers.keys():
            self._hire(channel)
        for channel, worker in self._workers.items():
            worker.inbox.send_nowait((by_channel[channel], tick))
        results = []
        for _ in self._stages:
            try:
                results.append(self._results.receive_nowait())
            except trio.WouldBlock:
                results.append(await self._results.receive())
        complete_ns = min((result.complete_ns for result in results), default=tick.until_ns)
        return Progress([report for result in results for report in result.reports], complete_ns)

    def _hire(self, channel: ChannelId) -> None:
        stage = self._stages.get(channel.sensor)
        if stage is None:
            stage = self._stages[channel.sensor] = Stage(channel.sensor, self, self._done)
            self._nursery.start_soon(stage.run, name=f"stage {channel.sensor}")
        stage.workers += 1
        self._workers[channel] = Worker(channel, stage.inbox, self.faults, self._calibrations.get(channel, ()))
        self._nursery.start_soon(self._workers[channel].run, name=f"worker {channel}")

    def statistics(self) -> CrewStatistics:
        return CrewStatistics(
            {channel: worker.statistics() for channel, worker in self._workers.items()},
            {sensor: stage.statistics() for sensor, stage in self._stages.items()},
        )
