"""The actors that turn one source's samples into reports: a worker for each channel, a stage for each sensor.

They move in step with the source's ticks, so no inbox ever holds more than one step, and an actor is woken once a
step, when it has all that it needs.
"""

from collections import defaultdict
from collections.abc import Awaitable, Callable, Mapping
from types import MappingProxyType
from typing import Generic, NamedTuple, TypeVar

import trio
from msgspec import Struct
from trio.lowlevel import Abort, Task, current_task, reschedule, wait_task_rescheduled

from nodes.faults import Faults
from nodes.node.counts import CrewStatistics, StageStatistics, WorkerStatistics
from pipeline.picking.conditioning import Block, Conditioner
from pipeline.picking.picker import PickerFactory
from pipeline.picking.sensor import Calibrations, Sensor
from pipeline.records import ChannelId, Onset, Packet, Report, Summary, Tick

Letter = TypeVar("Letter")


class Progress(NamedTuple):
    """What a step gave. Every report before `complete_ns` has now been given."""

    reports: list[Report]
    complete_ns: int


class _Conditioned(Struct):
    blocks: list[Block]
    summaries: list[Summary]
    blocks_until_ns: int
    summaries_until_ns: int


class _Inbox(Generic[Letter]):
    """Wakes its one reader when `expected` letters are in. With small packets, Trio's channels cost twice as much."""

    def __init__(self, expected: int = 0) -> None:
        self.expected = expected
        self._letters: list[Letter] = []
        self._reader: Task | None = None

    def put(self, letter: Letter) -> None:
        self._letters.append(letter)
        if self._reader and len(self._letters) >= self.expected:
            reschedule(self._reader)
            self._reader = None

    async def take(self) -> list[Letter]:
        """A checkpoint only where it has to wait."""
        if len(self._letters) < self.expected:
            self._reader = current_task()
            await wait_task_rescheduled(self._abort)
        letters, self._letters = self._letters, []
        return letters

    def _abort(self, _: object) -> Abort:
        self._reader = None
        return Abort.SUCCEEDED


class Worker:
    """Conditions one channel. If that raises, the step's samples are lost and it starts again as after a gap."""

    def __init__(self, channel: ChannelId, crew: "Crew", stage: _Inbox[_Conditioned]) -> None:
        self.inbox = _Inbox[tuple[list[Packet], Tick]](1)
        self._channel, self._crew, self._stage = channel, crew, stage
        self._counts = crew.counts.worker(channel)
        self._start()

    def _start(self) -> None:
        self._conditioner = Conditioner(self._channel, self._crew.calibrations.get(self._channel, ()))
        self._counted = self._conditioner.statistics()

    async def run(self) -> None:
        while True:
            ((packets, tick),) = await self.inbox.take()
            try:
                conditioned = self._condition(packets, tick)
            except Exception as error:
                self._crew.faults.note(f"channel {self._channel}", error)
                self._start()
                self._counts.restarts += 1
                conditioned = _Conditioned([], [], tick.until_ns, tick.until_ns)
            self._stage.put(conditioned)

    def _condition(self, packets: list[Packet], tick: Tick) -> _Conditioned:
        conditioner = self._conditioner
        blocks: list[Block] = []
        summaries: list[Summary] = []
        for some_blocks, some_summaries in *map(conditioner.feed, packets), conditioner.advance(tick.until_ns):
            blocks += some_blocks
            summaries += some_summaries
        self._count(self._counts)
        passed_ns = conditioner.passed_ns
        if self._crew.share:
            self._crew.share(self._channel, blocks, passed_ns)
        if self._crew.needed_from_ns:
            blocks = [self._if_needed(block) for block in blocks]
        return _Conditioned(blocks, summaries, passed_ns, conditioner.complete_ns)

    def _if_needed(self, block: Block) -> Block:
        """Else an empty one, which still takes the channel's place in its sensor."""
        needed = self._crew.needed_from_ns
        if needed and block.run.time_ns(block.index + len(block.samples)) <= needed(block.run.rate_hz):
            return Block(block.channel, block.run, block.index, block.samples[:0])
        return block

    def _count(self, counts: WorkerStatistics) -> None:
        old, new = self._counted, self._conditioner.statistics()
        follows_another = counts.samples > 0 and old.samples == 0 < new.samples
        counts.gaps += new.gaps - old.gaps + follows_another
        counts.samples += new.samples - old.samples
        counts.duplicate_samples += new.overlap_samples - old.overlap_samples
        counts.flat_samples += new.flat_samples - old.flat_samples
        self._counted = new


class Stage:
    """Joins the components of one sensor and picks them. It recovers as a worker does."""

    def __init__(self, sensor: ChannelId, crew: "Crew", done: _Inbox[Progress]) -> None:
        self.inbox = _Inbox[_Conditioned]()
        self._name, self._crew, self._done = f"sensor {sensor}?", crew, done
        self._sensor = crew.new_sensor()
        self._counts = crew.counts.stages.setdefault(sensor, StageStatistics())

    async def run(self) -> None:
        while True:
            self._done.put(self._pick(await self.inbox.take()))

    def hints(self) -> list[Onset]:
        return self._sensor.hints()

    def _pick(self, parts: list[_Conditioned]) -> Progress:
        reports: list[Report] = [summary for part in parts for summary in part.summaries]
        complete_ns = min([part.summaries_until_ns for part in parts])
        try:
            for part in parts:
                for block in part.blocks:
                    self._sensor.feed(block)
            onsets = self._sensor.advance(min([part.blocks_until_ns for part in parts]))
        except Exception as error:
            self._crew.faults.note(self._name, error)
            self._sensor = self._crew.new_sensor()
            self._counts.restarts += 1
            return Progress(reports, complete_ns)
        self._counts.onsets += len(onsets)
        reports += [*onsets, *self._sensor.take_measurements()]
        return Progress(reports, min(complete_ns, self._sensor.complete_ns))


class Crew:
    """Starts its actors in `nursery` as their channels first appear. They run until it is cancelled, or `close`.

    They add to `counts`, which may outlive the crew. Data before `needed_from_ns`, at its rate, is not picked. It is
    still summarised: at high rates a Wood-Anderson filter never forgets its start to the last bit. `share` gets each
    worker's blocks too, and the time before which it has no more.
    """

    def __init__(
        self,
        nursery: trio.Nursery,
        make_picker: PickerFactory,
        dips_deg: Mapping[ChannelId, float],
        faults: Faults,
        calibrations: Calibrations = MappingProxyType({}),
        counts: CrewStatistics | None = None,
        needed_from_ns: Callable[[float], int] | None = None,
        share: Callable[[ChannelId, list[Block], int], None] | None = None,
    ) -> None:
        self.faults, self.calibrations, self.needed_from_ns = faults, calibrations, needed_from_ns
        self.counts, self.share = counts or CrewStatistics(), share
        self._nursery, self._make_picker, self._dips_deg = nursery, make_picker, dips_deg
        self._workers: dict[ChannelId, Worker] = {}
        self._stages: dict[ChannelId, Stage] = {}
        self._done = _Inbox[Progress]()
        self._scopes: list[trio.CancelScope] = []

    def new_sensor(self) -> Sensor:
        return Sensor(self._make_picker, self._dips_deg, self.calibrations)

    async def step(self, packets: list[Packet], tick: Tick) -> Progress:
        """Hand out one slice of data and wait for what it gives."""
        self.hand_out(packets, tick)
        return await self.result(tick)

    def hand_out(self, packets: list[Packet], tick: Tick) -> None:
        """The first half of a step, so that many crews can take theirs in the same few turns of trio's loop."""
        by_channel = defaultdict(list)
        for packet in packets:
            by_channel[packet.channel].append(packet)
        for channel in by_channel.keys() - self._workers.keys():
            self._hire(channel)
        for channel, worker in self._workers.items():
            worker.inbox.put((by_channel[channel], tick))

    async def result(self, tick: Tick) -> Progress:
        results = await self._done.take()
        complete_ns = min((result.complete_ns for result in results), default=tick.until_ns)
        return Progress([report for result in results for report in result.reports], complete_ns)

    def hints(self) -> list[Onset]:
        return [onset for stage in self._stages.values() for onset in stage.hints()]

    def _hire(self, channel: ChannelId) -> None:
        stage = self._stages.get(channel.sensor)
        if stage is None:
            stage = self._stages[channel.sensor] = Stage(channel.sensor, self, self._done)
            self._done.expected += 1
            self._employ(stage.run, f"stage {channel.sensor}")
        stage.inbox.expected += 1
        self._workers[channel] = Worker(channel, self, stage.inbox)
        self._employ(self._workers[channel].run, f"worker {channel}")

    def _employ(self, run: Callable[[], Awaitable[None]], name: str) -> None:
        async def until_closed(scope: trio.CancelScope) -> None:
            with scope:
                await run()

        self._scopes.append(trio.CancelScope())
        self._nursery.start_soon(until_closed, self._scopes[-1], name=name)

    def close(self) -> None:
        """End the actors, between steps. Flushes nothing."""
        for scope in self._scopes:
            scope.cancel()
