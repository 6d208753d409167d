"""The boss's actor that decides which waveforms to ask the nodes for, and when a node may leave."""

import logging
import math
from collections import Counter
from pathlib import Path

import trio

from nodes.boss.reception import Reception
from nodes.link.cutouts import MOST_WANTS, STAY_EVERY_S, Answer, Release, Stay
from nodes.link.messages import START_OF_TIME_NS, Batch, Hello, Message
from nodes.sources import LiveStatistics
from nodes.store.catalog import Store
from nodes.store.cutouts import Brief, Errand, Span
from nodes.terminal import counted
from nodes.topology.schema import Topology
from nodes.waveforms.courier import Courier
from nodes.waveforms.marked import unplanned_marks
from nodes.waveforms.progress import FLAT_OUT, NO_LINK, TIMELY, Front
from nodes.waveforms.shelf import Shelf
from nodes.waveforms.spans import Spans
from pipeline.records import END_OF_TIME_NS, ChannelId, Event, Summary

_log = logging.getLogger(__name__)

LOOK_EVERY_S = 0.5
RETRY_EVERY_S = 5.0
"""When the disk is short of room."""
MARKS_EVERY_S = 30.0
"""Late reports can mark a distant event while no new window is told."""
REVISIONS_A_PLAN = 500
COUNTING_SHARE = 0.01
"""The most of the boss's time that counting the cut-outs may take."""
_NOT_KEPT = "no waveforms are being kept, as %s"


class Fetcher:
    """What is pending is in the store alone, so a boss that is started again goes on where it was.

    `nearby` says that the nodes are on this machine, and read files flat out.
    """

    def __init__(self, topology: Topology, store: Store, reception: Reception, nearby: bool = False) -> None:
        self._topology, self._store, self._reception, self._nearby = topology, store, reception, nearby
        self._keeps, self._began_s = topology.waveforms.keep == "events", trio.current_time()
        self._wait_s = max(topology.boss.wait_s, 4 * STAY_EVERY_S)
        self._shelf, self._filing, names = Shelf(Path(topology.output)), trio.Lock(), topology.nodes
        bounds = NO_LINK if nearby else TIMELY if topology.timely else FLAT_OUT
        self._couriers = {name: Courier(name, store, reception, self._shelf, self._filing, bounds) for name in names}
        self._fronts = {name: Front(topology.boss.wait_s, self._began_s) for name in names if names[name].live}
        self._spans: Spans | None = None
        self._planned = self._finishing = False
        self._revised, self._finish_now = trio.Event(), trio.Event()
        self._news = {name: trio.Event() for name in names}
        self._rested = trio.Event()
        self._busy = set(names)
        self._released: set[str] = set()
        self._catalogued = store.catalogued_ns, self._began_s  # and since when
        self._troubles: dict[str, str] = {}  # by who met it
        self._states: Counter[str] = Counter()
        self._count_at_s = 0.0
        self._marks = topology.picker.distant is not None
        self._marked: tuple[int | None, float] = None, self._began_s  # what was catalogued at the last look, and when

    def hear(self, node: str, message: Message) -> None:
        """Any message of a greeted node. It is called before a batch is acknowledged."""
        courier = self._couriers[node]
        courier.heard_s = trio.current_time()
        if isinstance(message, Stay):
            self._reception.send(node, Release() if not self._keeps or self._may_leave(node) else Stay())
        elif not self._keeps:
            return
        elif isinstance(message, Answer):
            courier.hear(message)
        elif isinstance(message, Batch) and node in self._fronts:
            self._hear_data(node, [each for each in message.reports if isinstance(each, Summary)])
        elif isinstance(message, Hello) and node not in self._fronts:
            spans_ns = [feed.span_ns for feed in message.feeds if feed.span_ns] or [(START_OF_TIME_NS,) * 2]
            self._store.note_recorded(node, (min(first for first, _ in spans_ns), max(last for _, last in spans_ns)))

    def notice(self, events: list[Event]) -> None:
        """Revisions that were just stored."""
        if any(event.status != "preliminary" for event in events):
            self._planned = False
            self._revised.set()

    async def run(self) -> None:
        if self._keeps:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._plan)
                for node in self._couriers:
                    nursery.start_soon(self._serve, node)
        await trio.sleep_forever()

    async def finish(self) -> None:
        """The catalogue is complete. Return when all is fetched and the nodes are released. `run` is still running."""
        if not self._keeps:
            return
        self._finishing, self._planned, waiting = True, False, set(self._couriers)
        self._revised.set()
        self._finish_now.set()
        while waiting:
            self._rested = trio.Event()
            for node in sorted(waiting):
                if self._may_leave(node) or (self._planned and self._has_gone(node)):
                    waiting.remove(node)
                    self._reception.send(node, Release())
                    self._name_unfetched(node)
            with trio.move_on_after(LOOK_EVERY_S if waiting else 0):
                await self._rested.wait()

    def statistics(self) -> LiveStatistics:
        if self._keeps and (began_s := trio.current_time()) >= self._count_at_s:
            self._states = sum(map(self._store.count_cutouts, self._couriers), Counter())
            self._count_at_s = began_s + (trio.current_time() - began_s) / COUNTING_SHARE
        counts = sum((Counter(dict(each.counts)) for each in self._couriers.values()), Counter[str]())
        cause = next(iter(self._troubles.values()), "")
        return LiveStatistics(cause and _NOT_KEPT % cause, {**counts, **self._states})

    def _hear_data(self, node: str, summaries: list[Summary]) -> None:
        """A summary of a time that was asked for already shows that data has come late."""
        courier, late_ns = self._couriers[node], dict[ChannelId, Span]()
        for each in summaries:
            if self._reception.claims.allows(node, each.channel):
                end_ns = min(max(each.start_ns, each.end_ns), END_OF_TIME_NS)
                self._fronts[node].hear(end_ns)
                if each.start_ns < courier.asked_until_ns:
                    first_ns, last_ns = late_ns.get(each.channel, (each.start_ns, end_ns))
                    late_ns[each.channel] = min(first_ns, each.start_ns), max(last_ns, end_ns)
        if late_ns:
            courier.overtake(late_ns.values())
            if self._store.reopen(node, late_ns, self._spans.longest_ns if self._spans else END_OF_TIME_NS):
                self._wake(node)

    async def _plan(self) -> None:
        """Follows the revisions in the store, from the first that no plan has seen."""
        methods = self._topology.associator, self._topology.picker.distant
        self._spans = spans = self._spans or await trio.to_thread.run_sync(Spans, *self._store.earth(), *methods)
        while True:
            self._revised = trio.Event()
            briefs, through = self._store.unplanned(REVISIONS_A_PLAN)
            try:
                if briefs:
                    await self._plan_some(spans, briefs, through)
                elif self._marks:
                    await self._plan_marks(through)
                self._troubles.pop("", None)
            except OSError as error:
                self._planned = True  # no node waits for a disk that is full
                await self._bear("", f"the store cannot be written ({error.strerror})")
                continue
            if briefs or self._revised.is_set():
                continue
            self._planned = True
            self._rested.set()
            while not (self._revised.is_set() or self._marks_due()):
                with trio.move_on_after(LOOK_EVERY_S if self._marks else math.inf):
                    await self._revised.wait()
            with trio.move_on_after(LOOK_EVERY_S):  # fewer commits
                await self._finish_now.wait()

    def _marks_due(self) -> bool:
        """Nobody tells of a disturbance, so the store is looked at after each window."""
        catalogued_ns, looked_s = self._marked
        stale = catalogued_ns != self._store.catalogued_ns or trio.current_time() > looked_s + MARKS_EVERY_S
        return self._marks and stale

    async def _plan_marks(self, through: int) -> None:
        marked = self._store.catalogued_ns, trio.current_time()
        if changes := await trio.to_thread.run_sync(unplanned_marks, self._store.path):
            async with self._filing:
                await self._commit(changes, through)
        self._marked = marked

    async def _plan_some(self, spans: Spans, briefs: list[Brief], through: int) -> None:
        self._planned = False
        final = [brief for brief in briefs if brief.status == "final"]
        wanted_ns = await trio.to_thread.run_sync(lambda: {brief.event_id: spans.of(brief) for brief in final})
        async with self._filing:
            changes: dict[str, Span | None] = {}
            for event_id in (brief.event_id for brief in briefs):
                kept_ns, span_ns = self._store.cutout_span_ns(event_id), wanted_ns.get(event_id)
                if span_ns and not (kept_ns and spans.serves(kept_ns, span_ns)):
                    changes[event_id] = span_ns
                elif kept_ns and not span_ns:
                    changes[event_id] = None
            await self._commit(changes, through)

    async def _commit(self, changes: dict[str, Span | None], through: int) -> None:
        nodes = list(self._couriers)
        for name in (name for name, span_ns in changes.items() if span_ns is None):
            await trio.to_thread.run_sync(self._shelf.remove, name, nodes)
        self._store.plan(changes, nodes, through)
        for node in nodes if changes else ():
            self._wake(node)

    def _wake(self, node: str) -> None:
        self._busy.add(node)
        self._news[node].set()

    async def _serve(self, node: str) -> None:
        courier = self._couriers[node]
        while True:
            self._news[node] = trio.Event()
            if not (errands := self._due(node)):
                self._troubles.pop(node, None)
                if self._store.errands(node, 1):
                    await trio.sleep(LOOK_EVERY_S)
                else:
                    self._busy.discard(node)
                    self._rested.set()
                    await self._news[node].wait()
            elif courier.heard_s < self._began_s or node in self._reception.gone:
                await trio.sleep(LOOK_EVERY_S)
            else:
                try:
                    if not (trouble := self._shelf.shortage()):
                        await courier.fetch(errands)
                        self._troubles.pop(node, None)
                except OSError as error:
                    trouble = f"{self._topology.output} cannot be written to ({error.strerror})"
                if trouble:
                    await self._bear(node, trouble)

    def _due(self, node: str) -> list[Errand]:
        """The pending ones whose data the node has had, or has been waited for."""
        until_ns = self._reception.statistics().complete_ns[node]
        if not (front := self._fronts.get(node)):
            return self._store.errands(node, MOST_WANTS, until_ns)
        front.advance(trio.current_time())
        until_ns = max(until_ns, front.passed_ns)
        errands = self._store.errands(node, MOST_WANTS, END_OF_TIME_NS if front.stalled else until_ns)
        return [each for each in errands if each.want.start_ns < until_ns]

    async def _bear(self, who: str, cause: str) -> None:
        if cause not in self._troubles.values():
            level = logging.ERROR if self._topology.live else logging.WARNING  # a finite run can make up for it
            _log.log(level, _NOT_KEPT + "; they are fetched later, if the nodes still have them", cause)
        self._troubles[who] = cause
        self._rested.set()
        await trio.sleep(RETRY_EVERY_S)

    def _may_leave(self, node: str) -> bool:
        """For a node whose data has ended."""
        if not self._planned or (node in self._busy and node not in self._troubles):
            return False
        if self._reception.statistics().complete_ns[node] < END_OF_TIME_NS:
            return False  # this boss has had it start over
        now_s, catalogued_ns = trio.current_time(), self._store.catalogued_ns
        if catalogued_ns != self._catalogued[0]:
            self._catalogued = catalogued_ns, now_s
        if self._finishing or catalogued_ns == END_OF_TIME_NS:
            return self._finishing  # late reports may yet revise events
        last_ns = self._store.recorded_ns().get(node, (0, END_OF_TIME_NS))[1]
        planned_ns = self._marked[0] if self._marks else catalogued_ns
        if self._spans and planned_ns is not None and planned_ns > last_ns + self._spans.told_after_ns:
            return True
        if now_s < self._catalogued[1] + self._wait_s or not (absent := self._absent(now_s)):
            return False
        if node not in self._released:
            self._released.add(node)
            _log.warning(
                "node %s leaves while the catalogue waits for %s; run it again to have the waveforms of later events",
                *(node, " and ".join(f"node {name}" for name in absent)),
            )
        return True

    def _absent(self, now_s: float) -> list[str]:
        """The nodes that hold up the catalogue, and bring nothing."""
        marks_ns = self._reception.statistics().complete_ns
        for front in self._fronts.values():
            front.advance(now_s)
        idle = {name for name, front in self._fronts.items() if front.stalled}
        return [name for name in marks_ns if marks_ns[name] < END_OF_TIME_NS and (name in idle or self._has_gone(name))]

    def _has_gone(self, node: str) -> bool:
        silent = trio.current_time() > max(self._couriers[node].heard_s, self._began_s) + self._wait_s
        return silent or node in self._reception.gone | self._reception.refused

    def _name_unfetched(self, node: str) -> None:
        if count := self._store.count_cutouts(node)["pending"]:
            cause = self._troubles.get(node, "it has gone")
            _log.warning(
                "the waveforms of %s were not fetched from node %s, as %s; run %s again to fetch them",
                *(counted(count, "event"), node, cause, "the same command" if self._nearby else "it and the boss"),
            )
