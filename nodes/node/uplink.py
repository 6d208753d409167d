"""The actor that carries a node's spool to the boss."""

import logging
from collections.abc import Callable, Sequence

import msgspec
import trio
from msgspec import Struct

from nodes.database import WriteFailed
from nodes.link.messages import Ack, Fault, Goodbye, Greeting, Hello, Message, Refusal, Stranger
from nodes.link.protocol import Sender
from nodes.link.transport import Endpoint
from nodes.node.spool import Positions, Spool, SpoolStatistics
from pipeline.errors import InputError
from pipeline.records import END_OF_TIME_NS, Report

_log = logging.getLogger(__name__)

PATIENCE_S = 5.0
"""How long a node that was started by itself waits for the boss before it says so."""
SILENCE_S = 20.0
"""After so long without an answer, a boss that was there is said to be gone."""


class UplinkStatistics(Struct, frozen=True):
    connected: bool
    dropped: dict[str, int]
    spool: SpoolStatistics


class Uplink:
    """Calls `start_over` when the boss that greets it wants the work done otherwise."""

    def __init__(self, endpoint: Endpoint, spool: Spool, hello: Hello, start_over: Callable[[], None]) -> None:
        self.listeners: list[Callable[[Message], None]] = []
        """Each is called with every message of the boss."""
        self.connected = False
        """The boss has greeted this node, and has not been silent for long since."""
        self._endpoint, self._spool, self._hello, self._start_over = endpoint, spool, hello, start_over
        self._sender = Sender()
        self._waiting = trio.CancelScope()
        self._changed = trio.Event()
        self._greeted = self._missed = False
        self._miss_at_s = float("inf")
        self._refusal = ""

    @property
    def backlog(self) -> int:
        """The batches that the boss has not acknowledged."""
        return len(self._spool.sequences)

    @property
    def _deadline_s(self) -> float:
        return min(self._sender.deadline_s, self._miss_at_s)

    async def wait_for_room(self) -> None:
        while self._spool.full:
            await self._changed.wait()

    async def delivered(self) -> None:
        """Wait until the sources have ended and the boss has it all."""
        while not (self._spool.complete_ns == END_OF_TIME_NS and not self.backlog and (self._greeted or self._missed)):
            await self._changed.wait()  # a boss that is missed had it all in an earlier run

    def post(
        self, reports: Sequence[Report], complete_ns: int, faults: Sequence[Fault], positions: Positions | None = None
    ) -> None:
        """Spool reports, and send them as soon as the link allows. Raises `WriteFailed`."""
        self._spool.append(reports, complete_ns, faults, positions)
        self._send_batches()
        self._waiting.deadline = self._deadline_s

    def send(self, message: Message) -> bool:
        """Past the spool: never blocks, and promises nothing. Returns whether the message left."""
        return self._sender.is_greeted and self._endpoint.send(message)

    def say_goodbye(self) -> None:
        self._endpoint.send(Goodbye())

    async def run(self, lone_boss_address: str | None = None) -> None:
        """Until cancelled. Raises `InputError` if the boss refuses a node that is not live.

        Pass the boss's address where nothing else watches over the boss, so that its absence is named.
        """
        self._miss_at_s = trio.current_time() + PATIENCE_S if lone_boss_address else float("inf")
        while True:
            if trio.current_time() >= self._miss_at_s:
                self._miss(lone_boss_address)
            self._send()
            with trio.CancelScope(deadline=self._deadline_s) as self._waiting:
                for _, message in await self._endpoint.receive():
                    try:
                        self._hear(message)
                    except WriteFailed:
                        if not self._spool.live:
                            raise
                    for listener in self.listeners:
                        listener(message)
                self._wake()

    def _wake(self) -> None:
        self._changed.set()
        self._changed = trio.Event()

    def _miss(self, address: str | None) -> None:
        done = self._spool.complete_ns == END_OF_TIME_NS and not self.backlog
        if address and not (self._missed or done):
            _log.warning("no answer from the boss at %s%s; still trying", address, "" if self._greeted else " yet")
        self.connected, self._missed, self._miss_at_s = False, True, float("inf")
        self._wake()

    def _send(self) -> None:
        now_s = trio.current_time()
        if self._sender.hello_due(now_s):
            self._endpoint.send(msgspec.structs.replace(self._hello, first_sequence=self._spool.sequences.start))
            if self.connected:
                self._miss_at_s = min(self._miss_at_s, now_s + SILENCE_S)
        self._send_batches()

    def _send_batches(self) -> None:
        for sequence in self._sender.to_send(self._spool.sequences, trio.current_time()):
            self._endpoint.send(self._spool.frame(sequence))

    def _hear(self, message: Message) -> None:
        match message:
            case Greeting() if self._spool.fits(message):
                if self._missed and self._spool.live:
                    _log.info("the boss answers; %d batches wait in the spool", self.backlog)
                self.connected = self._greeted = True
                self._missed, self._miss_at_s, self._refusal = False, float("inf"), ""
                self._sender.greeted(trio.current_time())
            case Greeting():
                self._sender = Sender()  # a new hello tells the boss where the numbers now start
                self._start_over()
                self._spool.start_over(message)
            case Ack() if message.sequence in self._spool.sequences:
                self._sender.acknowledged(range(message.sequence + 1, self._spool.sequences.stop), trio.current_time())
                self._spool.drop_through(message.sequence)
            case Stranger():
                self._sender.forgotten(trio.current_time())
            case Refusal() if not self._spool.live:
                raise InputError(message.reason)
            case Refusal() if message.reason != self._refusal:  # its data cannot wait until someone has mended that
                self._refusal = message.reason
                _log.error("the boss refuses this node, which works on alone: %s", message.reason)

    def statistics(self) -> UplinkStatistics:
        return UplinkStatistics(self.connected, dict(self._endpoint.dropped), self._spool.statistics())
