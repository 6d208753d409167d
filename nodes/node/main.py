"""A node's life: open the sources, hail the boss, and work until it has everything."""

from contextlib import closing
from pathlib import Path

import trio
from msgspec import Struct
from msgspec.structs import replace

from nodes.database import claim
from nodes.faults import Faults
from nodes.link.messages import Fault, Feed, Hello, Setup
from nodes.link.transport import Endpoint, node_end
from nodes.node.crew import CrewStatistics
from nodes.node.reading import Reader
from nodes.node.spool import Spool
from nodes.node.uplink import Uplink, UplinkStatistics
from nodes.outcome import Outcome
from nodes.pickers import picker_factory
from nodes.sources import Source
from nodes.sources.opening import fingerprint, open_source
from nodes.sources.pickable import pickable
from nodes.topology.schema import Topology
from pipeline.records import END_OF_TIME_NS, Report

QUIET_BATCH_EVERY_S = 1.0
"""How often a node with nothing to report tells how far it is."""


class NodeStatistics(Struct, frozen=True):
    sources: list[CrewStatistics]
    faults: list[Fault]
    uplink: UplinkStatistics


class Node:
    """Works with the setup kept in its spool until the boss gives another, so it needs the boss only once."""

    def __init__(
        self,
        name: str,
        inputs: str,
        sources: list[tuple[Source, float | None]],
        spool: Spool,
        endpoint: Endpoint,
        weights: str | None = None,
    ) -> None:
        self._weights = weights
        self._name, self._sources, self._spool = name, sources, spool
        feeds = tuple(Feed.of(source) for source, _ in sources)
        self._uplink = Uplink(endpoint, spool, Hello(name, inputs, feeds), self._start_over)
        self._faults = Faults()
        self._readers: list[Reader] = []
        self._shift = trio.CancelScope()
        self._posted_s = float("-inf")

    async def run(self, lone_boss_address: str | None = None) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._work)
            await self._uplink.run(lone_boss_address)
            nursery.cancel_scope.cancel()

    def _start_over(self) -> None:
        self._shift.cancel()

    async def _work(self) -> None:
        while True:
            with trio.CancelScope() as self._shift:
                if self._spool.setup:
                    await self._read(self._spool.setup)
                await trio.sleep_forever()

    async def _read(self, setup: Setup) -> None:
        # The boss chooses the picker, but its path to the weights is one of its own host.
        picker = replace(setup.picker, weights=self._weights or setup.picker.weights)
        make_picker, dips_deg = picker_factory(picker), dict(setup.dips_deg)
        self._readers = []
        async with trio.open_nursery() as nursery:
            for number, (source, speed) in enumerate(self._sources, 1):
                name = f"source {number} of node {self._name}"
                resume_ns, calibrations = self._spool.complete_ns, dict(setup.calibrations)
                self._readers.append(Reader(name, source, make_picker, dips_deg, self._faults, resume_ns, calibrations))
                nursery.start_soon(self._readers[-1].run, self._deliver, speed)

    async def _deliver(self, reports: list[Report]) -> None:
        # No checkpoint may come before the post: another source could pass on a mark that covers these reports.
        if not self._shift.cancel_called:
            complete_ns = min(reader.complete_ns for reader in self._readers)
            faults, now_s = self._faults.take_news(), trio.current_time()
            mark_due = complete_ns > self._spool.complete_ns and now_s >= self._posted_s + QUIET_BATCH_EVERY_S
            if reports or faults or mark_due or complete_ns == END_OF_TIME_NS:
                self._uplink.post(reports, complete_ns, faults)
                self._posted_s = now_s
        await self._uplink.wait_for_room()

    def statistics(self) -> NodeStatistics:
        crews = [reader.statistics() for reader in self._readers]
        return NodeStatistics(crews, self._faults.statistics(), self._uplink.statistics())


async def run_node(topology: Topology, name: str, boss_address: str, together: bool) -> Outcome:
    """Run until the sources have ended and the boss has stored all. A cancelled node resumes where it was."""
    settings = topology.nodes[name].sources
    sources = [await trio.to_thread.run_sync(open_source, each, topology, abandon_on_cancel=True) for each in settings]
    inputs = fingerprint(sources, topology)
    # Both may refuse, and must before the hello, after which the boss may set results aside.
    sources = pickable(topology.picker, sources, whole_run=len(topology.nodes) == 1)
    picker_factory(topology.picker)
    folder = Path(topology.output) / "spool" / name
    with (
        claim(folder, f"{topology.output} is in use by another run; stop that one or choose another output folder"),
        closing(Spool(folder / "spool.sqlite", inputs)) as spool,
        node_end(boss_address) as endpoint,
    ):
        played = [(source, each.speed) for source, each in zip(sources, settings, strict=True)]
        node = Node(name, inputs, played, spool, endpoint, topology.picker.weights)
        await node.run(None if together else boss_address)
        return Outcome.FAULTY if node.statistics().faults else Outcome.DONE
