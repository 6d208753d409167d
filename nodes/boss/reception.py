"""The boss's end of the link: greets nodes, commits their batches, and only then acknowledges them."""

import logging
from collections import Counter
from collections.abc import Callable, Collection

import trio
from msgspec import Struct
from msgspec.structs import replace

from nodes.boss.cataloguing import Cataloguing
from nodes.boss.claims import Claims
from nodes.boss.horizon import Horizon
from nodes.boss.roster import Roster
from nodes.database import WriteFailed
from nodes.link.messages import Ack, Batch, Goodbye, Greeting, Hello, Hints, Message, Refusal, Stranger
from nodes.link.protocol import Receiver
from nodes.link.transport import Endpoint
from nodes.listing import listing
from nodes.store.catalog import Store
from nodes.store.reports import sharing_codes
from nodes.topology.coverage import is_given
from nodes.topology.schema import Topology
from pipeline.records import END_OF_TIME_NS, Bearing, Report

_log = logging.getLogger(__name__)

FOREIGN, TOO_OLD = "foreign", "too-old"
_WHY = {
    FOREIGN: "the boss's topology does not give it that channel, or another node has the sensor",
    TOO_OLD: "they are older than boss.keep_reports_days",
}


class ReceptionStatistics(Struct, frozen=True):
    reports: int
    dropped: dict[str, int]
    """Messages, by reason."""
    complete_ns: dict[str, int]
    heard_s: dict[str, float]
    """When each node last spoke, on trio's clock."""
    rejected: dict[str, dict[str, int]]
    """Reports, by node and reason."""


async def roll_call(endpoint: Endpoint, nodes: Collection[str], patience_s: float) -> list[tuple[bytes, Hello]]:
    """Wait for a hello from each node, and answer none yet."""
    heard: dict[str, tuple[bytes, Hello]] = {}
    with trio.move_on_after(patience_s):
        while len(heard) < len(nodes):
            for peer, message in await endpoint.receive():
                if isinstance(message, Hello) and message.node in nodes:
                    heard[message.node] = peer, message
    return [heard[node] for node in nodes if node in heard]


class Reception:
    def __init__(
        self, endpoint: Endpoint, store: Store, topology: Topology, roster: Roster, horizon: Horizon, front: Cataloguing
    ) -> None:
        self.refused: set[str] = set()
        """Nodes whose inputs are not those that the store was made from."""
        self.gone: set[str] = set()
        """Nodes that have said goodbye."""
        self.claims = Claims(topology.nodes)
        self.listeners: list[Callable[[str, Message], None]] = []
        """Each is called with the node's name for every message of a node that has been greeted."""
        self.show_bearings: Callable[[list[Bearing]], None] = lambda _: None
        """Called with those that were just stored for the first time."""
        self._bearings = store.count_bearings()
        self._endpoint, self._store, self._topology, self._roster = endpoint, store, topology, roster
        self._horizon, self._front = horizon, front
        self._peers: dict[bytes, tuple[str, Receiver]] = {}
        self._heard_s: dict[str, float] = {}
        self._rejected: dict[str, Counter[str]] = {name: Counter() for name in topology.nodes}
        self._objections: set[str] = set()
        self._news = trio.Event()
        self._reports = 0

    async def all_gone(self) -> None:
        """Wait until every node has said goodbye."""
        while len(self.gone | self.refused) < len(self._topology.nodes):
            await self._news.wait()

    def send(self, node: str, message: Message) -> bool:
        """Never blocks, and promises nothing. Returns whether the message left."""
        return any(self._endpoint.send(message, peer) for peer, (name, _) in self._peers.items() if name == node)

    async def run(self) -> None:
        while True:
            self.handle(await self._endpoint.receive())

    def handle(self, messages: Collection[tuple[bytes, Message]]) -> None:
        """Act on some messages, with one commit for all their batches. A live boss outlasts a full disk."""
        try:
            self._handle(messages)
        except Exception as error:
            self._peers.clear()  # each node then says hello, and sends again what was not acknowledged
            if not (isinstance(error, WriteFailed) and self._topology.live):
                raise
            self._store.name_trouble("nothing is acknowledged, so the nodes keep their reports until there is room")
        self._news.set()
        self._news = trio.Event()

    def _handle(self, messages: Collection[tuple[bytes, Message]]) -> None:
        ready: list[tuple[str, Batch]] = []
        owed: dict[bytes, Receiver] = {}
        for peer, message in messages:
            if isinstance(message, Hello):
                self._greet(peer, message)
            if peer not in self._peers:
                if not isinstance(message, Hello):  # as after a restart of the boss
                    self._endpoint.send(Stranger(), peer)
                continue
            node, receiver = self._peers[peer]
            self._heard_s[node] = trio.current_time()
            if isinstance(message, Batch):
                ready += [(node, self._admitted(node, batch)) for batch in receiver.accept(message)]
                owed[peer] = receiver
            elif isinstance(message, Hints):
                self._front.hint(each for each in message.onsets if self.claims.allows(node, each.channel))
            elif isinstance(message, Goodbye):
                self.gone.add(node)
            elif isinstance(message, Ack | Greeting | Refusal | Stranger):
                self._endpoint.dropped["unexpected"] += 1
            for listener in self.listeners:
                listener(node, message)
        if ready:
            self._commit(ready)
        for peer, receiver in owed.items():
            self._endpoint.send(Ack(receiver.through), peer)

    def _commit(self, batches: list[tuple[str, Batch]]) -> None:
        self._front.notice(self._store.add_batches(batches, self._front.watch))
        if self._topology.arrays and (bearings := self._store.bearings(skip=self._bearings)):
            self._bearings += len(bearings)
            self.show_bearings(bearings)
        marks_ns = self._horizon.marks_ns
        for node, batch in batches:
            if self._topology.nodes[node].live:
                marks_ns[node] = min(batch.complete_ns, END_OF_TIME_NS - 1)
                self._roster.meet(batch.reports)
            else:
                marks_ns[node] = max(marks_ns[node], batch.complete_ns)
            self._horizon.hear(batch.reports, trio.current_time())
            self._reports += len(batch.reports)

    def _admitted(self, node: str, batch: Batch) -> Batch:
        oldest_ns, allows = self._store.revisable_ns, self.claims.allows
        reports = [
            each
            for each in sharing_codes(batch.reports)
            if (allows(node, each.channel) or self._reject(node, each, FOREIGN))
            and (each.time_ns >= oldest_ns or isinstance(each, Bearing) or self._reject(node, each, TOO_OLD))
        ]
        return batch if len(reports) == len(batch.reports) else replace(batch, reports=tuple(reports))

    def _reject(self, node: str, report: Report, reason: str) -> bool:
        if reason not in self._rejected[node]:
            _log.warning("dropping reports of node %s, the first for %r: %s", node, str(report.channel), _WHY[reason])
        self._rejected[node][reason] += 1
        return False

    def _greet(self, peer: bytes, hello: Hello) -> None:
        if reason := self._objection(hello):
            self._endpoint.dropped["refused"] += 1
            if reason not in self._objections and len(self._objections) < 100:
                self._objections.add(reason)
                _log.warning("%s", reason)
            self._endpoint.send(Refusal(reason), peer)
            return
        if self._peers.get(peer, ("",))[0] != hello.node:
            self._roster.enrol([hello])
            self._store.add_node(hello.node, hello.inputs)
            self._peers = {other: known for other, known in self._peers.items() if known[0] != hello.node}
            self._peers[peer] = hello.node, Receiver()
            self.refused.discard(hello.node)
            self.gone.discard(hello.node)
        self._peers[peer][1].skip_to(hello.first_sequence)
        setup = self._roster.setup(hello, self._store.id, self._topology)
        self._endpoint.send(Greeting(setup, self._horizon.marks_ns[hello.node]), peer)

    def _objection(self, hello: Hello) -> str | None:
        if (settings := self._topology.nodes.get(hello.node)) is None:
            return f"the boss has no node {hello.node[:64]!r}; its topology has {', '.join(self._topology.nodes)}"
        if settings.live != (hello.inputs == Hello.LIVE):
            return f"node {hello.node} has live sources in only one topology, its own or the boss's; make them the same"
        known = self._store.nodes().get(hello.node)
        if known and known.inputs != hello.inputs and not settings.live:
            self.refused.add(hello.node)
            return (
                f"node {hello.node} now has other waveforms than the catalogue in {self._topology.output} was made "
                "from; give the boss another output folder, or move that one away"
            )
        if hello.node not in self._roster.hellos and (reason := self._roster.conflict([hello])):
            return reason
        if foreign := [str(each) for feed in hello.feeds for each in feed.channels if not is_given(settings, each)]:
            return f"node {hello.node} has channels that the boss's topology does not give it: {listing(foreign)}"
        return None

    def statistics(self) -> ReceptionStatistics:
        rejected = {node: dict(counts) for node, counts in self._rejected.items() if counts}
        dropped, marks_ns = dict(self._endpoint.dropped), dict(self._horizon.marks_ns)
        return ReceptionStatistics(self._reports, dropped, marks_ns, dict(self._heard_s), rejected)
