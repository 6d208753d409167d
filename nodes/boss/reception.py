"""The boss's end of the link: greets nodes, commits their batches, and only then acknowledges them."""

import logging
from collections.abc import Collection

import trio
from msgspec import Struct

from nodes.boss.roster import Roster
from nodes.link.messages import START_OF_TIME_NS, Ack, Batch, Goodbye, Greeting, Hello, Message, Refusal, Setup
from nodes.link.protocol import Receiver
from nodes.link.transport import Endpoint
from nodes.store.catalog import Store
from nodes.topology.schema import Topology

_log = logging.getLogger(__name__)


class ReceptionStatistics(Struct, frozen=True):
    reports: int
    dropped: dict[str, int]
    complete_ns: dict[str, int]


async def roll_call(endpoint: Endpoint, nodes: Collection[str]) -> list[tuple[bytes, Hello]]:
    """Wait for a hello from each node, and answer none yet."""
    heard: dict[str, tuple[bytes, Hello]] = {}
    while len(heard) < len(nodes):
        for peer, message in await endpoint.receive():
            if isinstance(message, Hello) and message.node in nodes:
                heard[message.node] = peer, message
    return [heard[node] for node in nodes]


class Reception:
    def __init__(self, endpoint: Endpoint, store: Store, topology: Topology, roster: Roster) -> None:
        self.refused: set[str] = set()
        """Nodes whose inputs are not those that the store was made from."""
        self._endpoint, self._store, self._topology, self._roster = endpoint, store, topology, roster
        self._peers: dict[bytes, tuple[str, Receiver]] = {}
        self._complete_ns = dict.fromkeys(topology.nodes, START_OF_TIME_NS)
        self._complete_ns.update((name, state.complete_ns) for name, state in store.nodes().items())
        self._gone: set[str] = set()
        self._news = trio.Event()
        self._reports = 0

    async def complete_beyond(self, time_ns: int) -> int:
        """Wait until the slowest node has passed a data time, and return how far it is."""
        while (complete_ns := min(self._complete_ns.values())) <= time_ns:
            await self._news.wait()
        return complete_ns

    async def all_gone(self) -> None:
        """Wait until every node has said goodbye."""
        while len(self._gone | self.refused) < len(self._complete_ns):
            await self._news.wait()

    async def run(self) -> None:
        while True:
            self.handle(await self._endpoint.receive())

    def handle(self, messages: Collection[tuple[bytes, Message]]) -> None:
        """Act on some messages, with one commit for all their batches."""
        ready: list[tuple[str, Batch]] = []
        owed: dict[bytes, Receiver] = {}
        for peer, message in messages:
            if isinstance(message, Hello):
                self._greet(peer, message)
            elif isinstance(message, Batch) and peer in self._peers:
                node, receiver = self._peers[peer]
                ready += [(node, batch) for batch in receiver.accept(message)]
                owed[peer] = receiver
            elif isinstance(message, Goodbye) and peer in self._peers:
                self._gone.add(self._peers[peer][0])
            else:
                self._endpoint.dropped["unexpected"] += 1
        if ready:
            self._store.add_batches(ready)
        for node, batch in ready:
            self._complete_ns[node] = max(self._complete_ns[node], batch.complete_ns)
            self._reports += len(batch.reports)
        for peer, receiver in owed.items():
            self._endpoint.send(Ack(receiver.through), peer)
        self._news.set()
        self._news = trio.Event()

    def _greet(self, peer: bytes, hello: Hello) -> None:
        if reason := self._objection(hello):
            _log.warning("%s", reason)
            self._endpoint.send(Refusal(reason), peer)
            return
        if peer not in self._peers:
            self._roster.enrol([hello])
            self._store.add_node(hello.node, hello.inputs)
            self._peers = {other: known for other, known in self._peers.items() if known[0] != hello.node}
            self._peers[peer] = hello.node, Receiver()
            self.refused.discard(hello.node)
        self._peers[peer][1].skip_to(hello.first_sequence)
        roster = self._roster
        setup = Setup(self._store.id, self._topology.picker, roster.dips_deg(hello), roster.calibrations(hello))
        self._endpoint.send(Greeting(setup, self._complete_ns[hello.node]), peer)

    def _objection(self, hello: Hello) -> str | None:
        if hello.node not in self._topology.nodes:
            return f"the boss has no node {hello.node!r}; its topology has {', '.join(self._topology.nodes)}"
        known = self._store.nodes().get(hello.node)
        if known and known.inputs != hello.inputs:
            self.refused.add(hello.node)
            return (
                f"node {hello.node} now has other waveforms than the catalogue in {self._topology.output} was made "
                "from; give the boss another output folder, or move that one away"
            )
        return None if hello.node in self._roster.hellos else self._roster.conflict([hello])

    def statistics(self) -> ReceptionStatistics:
        return ReceptionStatistics(self._reports, dict(self._endpoint.dropped), dict(self._complete_ns))
