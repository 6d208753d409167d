"""The actor that carries a node's spool to the boss."""

import logging
from collections.abc import Callable, Sequence

import msgspec
import trio
from msgspec import Struct

from nodes.link.messages import Ack, Fault, Goodbye, Greeting, Hello, Message, Refusal
from nodes.link.protocol import Sender
from nodes.link.transport import Endpoint
from nodes.node.spool import Spool, SpoolStatistics
from pipeline.errors import InputError
from pipeline.records import END_OF_TIME_NS, Report

_log = logging.getLogger(__name__)

PATIENCE_S = 5.0
"""How long a node that was started by itself waits for the boss before it says so."""


class UplinkStatistics(Struct, frozen=True):
    sent_bytes: int
    resent: int
    dropped: dict[str, int]
    spool: SpoolStatistics


class Uplink:
    """Calls `start_over` when what the node has done so far is of no use to the boss that greets it."""

    def __init__(self, endpoint: Endpoint, spool: Spool, hello: Hello, start_over: Callable[[], None]) -> None:
        self._endpoint, self._spool, self._hello, self._start_over = endpoint, spool, hello, start_over
        self._sender = Sender()
        self._waiting = trio.CancelScope()
        self._room = trio.Event()
        self._greeted = False
        self._sent_bytes = 0

    async def wait_for_room(self) -> None:
        while self._spool.full:
            await self._room.wait()

    def post(self, reports: Sequence[Report], complete_ns: int, faults: Sequence[Fault]) -> None:
        """Spool reports, to be sent when the link allows."""
        self._spool.append(reports, complete_ns, faults)
        self._waiting.cancel()

    async def run(self, lone_boss_address: str | None = None) -> None:
        """Return once the sources have ended and the boss has it all. Raises `InputError` if the boss refuses.

        Pass the boss's address where nothing else watches over the boss, so that its absence is named.
        """
        patient_until = trio.current_time() + PATIENCE_S if lone_boss_address else float("inf")
        while not (self._greeted and self._delivered):
            if not self._greeted and trio.current_time() >= patient_until:
                if self._delivered:
                    return  # in an earlier run, and the boss has no reason to be there
                _log.warning("no answer from the boss at %s yet; still trying", lone_boss_address)
                patient_until = float("inf")
            self._send()
            deadline = self._sender.deadline_s if self._greeted else min(self._sender.deadline_s, patient_until)
            with trio.CancelScope(deadline=deadline) as self._waiting:
                for _, message in await self._endpoint.receive():
                    self._hear(message)
        self._endpoint.send(Goodbye())

    @property
    def _delivered(self) -> bool:
        return self._spool.complete_ns == END_OF_TIME_NS and not self._spool.sequences

    def _send(self) -> None:
        now_s = trio.current_time()
        if self._sender.hello_due(now_s):
            self._endpoint.send(msgspec.structs.replace(self._hello, first_sequence=self._spool.sequences.start))
        for sequence in self._sender.to_send(self._spool.sequences, now_s):
            frame = self._spool.frame(sequence)
            self._sent_bytes += len(frame)
            self._endpoint.send(frame)

    def _hear(self, message: Message) -> None:
        match message:
            case Greeting() if self._spool.fits(message):
                self._greeted = True
                self._sender.greeted()
            case Greeting():
                self._spool.start_over(message)
                self._start_over()
                self._sender = Sender()  # a new hello tells the boss where the numbers now start
            case Ack() if self._spool.drop_through(message.sequence):
                self._sender.acknowledged(self._spool.sequences, trio.current_time())
                self._room.set()
                self._room = trio.Event()
            case Refusal():
                raise InputError(message.reason)

    def statistics(self) -> UplinkStatistics:
        dropped = dict(self._endpoint.dropped)
        return UplinkStatistics(self._sent_bytes, self._sender.resent, dropped, self._spool.statistics())
