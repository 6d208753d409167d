"""One source, played through a crew of workers."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import cache
from types import MappingProxyType

import trio

from nodes.faults import Faults
from nodes.link.messages import START_OF_TIME_NS, ArrayPlan, Fault
from nodes.liveness import name_partly_flat
from nodes.node.arrays import ArrayStage
from nodes.node.counts import CrewStatistics
from nodes.node.crew import Crew, Progress
from nodes.sources import Source
from nodes.sources.pacing import paced
from pipeline.errors import first_cause
from pipeline.picking.conditioning import Block
from pipeline.picking.memory import memory_ns
from pipeline.picking.picker import PickerFactory
from pipeline.picking.sensor import Calibrations
from pipeline.records import END_OF_TIME_NS, ChannelId, Onset, Packet, Report, Tick

RETRY_AFTER_S = (0.1, 1.0)
"""The pause before each restart of a source that fails without getting further. After the last it is given up."""


class Reader:
    """Delivers the reports from `resume_ns` on. What the workers remember before that is picked again unheard.

    `tap` is called with the packets of each batch, from the source's start.
    """

    def __init__(
        self,
        name: str,
        source: Source,
        make_picker: PickerFactory,
        dips_deg: Mapping[ChannelId, float],
        faults: Faults,
        resume_ns: int = START_OF_TIME_NS,
        calibrations: Calibrations = MappingProxyType({}),
        tap: Callable[[list[Packet]], None] = lambda packets: None,
        arrays: Sequence[ArrayPlan] = (),
    ) -> None:
        self.complete_ns = resume_ns
        """Every report before this has been delivered."""
        self._name, self._source, self._faults = name, source, faults
        self._make_picker, self._dips_deg, self._calibrations = make_picker, dips_deg, calibrations
        self._tap, self._counts = tap, CrewStatistics()
        self._crew: Crew | None = None
        self._plans = [plan for plan in arrays if all(each in source.channels for each, _ in plan.positions_km)]
        self._arrays: list[ArrayStage] = []

    async def run(
        self, deliver: Callable[[list[Report]], Awaitable[None]], speed: float | None, step_s: float | None = None
    ) -> None:
        """Return at the end of the data. The source waits while `deliver` does. Cancelling flushes nothing."""
        pauses_s = list(RETRY_AFTER_S)
        while self.complete_ns < END_OF_TIME_NS:
            resume_ns = self.complete_ns
            async with trio.open_nursery() as nursery:
                crew = self._crew = self._new_crew(nursery, resume_ns)
                send, batches = trio.open_memory_channel[tuple[list[Packet], Tick]](0)
                nursery.start_soon(self._play, send, speed, step_s)
                async for packets, tick in batches:
                    for packet in packets:
                        self._counts.worker(packet.channel).hear(packet)
                    self._tap(packets)
                    await deliver(self._news(await crew.step(packets, tick), tick, resume_ns))
                if self.complete_ns > resume_ns:
                    pauses_s = list(RETRY_AFTER_S)
                if self.complete_ns < END_OF_TIME_NS:
                    if pauses_s:
                        await trio.sleep(pauses_s.pop(0))
                    else:
                        end = Tick(END_OF_TIME_NS)
                        await deliver(self._news(await crew.step([], end), end, resume_ns))
                nursery.cancel_scope.cancel()
        name_partly_flat(self._counts.workers)

    def _new_crew(self, nursery: trio.Nursery, resume_ns: int) -> Crew:
        @cache
        def needed_from_ns(rate_hz: float) -> int:
            memory = None if resume_ns == START_OF_TIME_NS else memory_ns(self._make_picker, rate_hz)
            return START_OF_TIME_NS if memory is None else resume_ns - memory

        self._counts = counts = CrewStatistics()  # the source starts over, and would be counted twice
        self._arrays = [ArrayStage(plan, self._faults, resume_ns) for plan in self._plans]
        for array in self._arrays:
            array.rates_hz.update(self._source.channels)
        share = self._share if self._arrays else None
        return Crew(
            nursery, self._make_picker, self._dips_deg, self._faults, self._calibrations, counts, needed_from_ns, share
        )

    def _share(self, channel: ChannelId, blocks: list[Block], front_ns: int) -> None:
        for array in self._arrays:
            if channel in array.positions_km:
                array.take(channel, blocks, front_ns)

    async def _play(
        self, send: trio.MemorySendChannel[tuple[list[Packet], Tick]], speed: float | None, step_s: float | None
    ) -> None:
        with send:  # held open until the fault is noted, so that the fault leaves with the last reports
            try:
                await paced(self._source, speed, send.clone(), step_s, hurry_until_ns=self.complete_ns)
            except Exception as error:
                self._faults.note(self._name, error)

    def _news(self, progress: Progress, tick: Tick, resume_ns: int) -> list[Report]:
        reports = [*progress.reports, *(each for array in self._arrays for each in array.step(tick.until_ns))]
        complete_ns = min([progress.complete_ns, *(array.complete_ns for array in self._arrays)])
        self.complete_ns = max(self.complete_ns, complete_ns)
        return [report for report in reports if report.time_ns >= resume_ns]

    def hints(self) -> list[Onset]:
        return [each for each in self._crew.hints() if each.time_ns >= self.complete_ns] if self._crew else []

    def statistics(self) -> CrewStatistics:
        return self._counts.snapshot()


def read_reports(
    source: Source,
    make_picker: PickerFactory,
    deliver: Callable[[list[Report], int], None],
    dips_deg: Mapping[ChannelId, float] = MappingProxyType({}),
    step_s: float | None = None,
    calibrations: Calibrations = MappingProxyType({}),
) -> list[Fault]:
    """Run a node's workers over a source in this process, flat out, with no link. Blocks; returns what failed.

    `deliver` gets each step's reports in no particular order, and the data time up to which all have come.
    """
    faults = Faults()
    reader = Reader("the source", source, make_picker, dips_deg, faults, calibrations=calibrations)

    async def hand_over(reports: list[Report]) -> None:
        deliver(reports, reader.complete_ns)

    try:
        trio.run(reader.run, hand_over, None, step_s)
    except BaseExceptionGroup as group:  # from `deliver`, or a Ctrl-C: the caller knows of no nursery
        raise first_cause(group) from None
    return faults.statistics()
