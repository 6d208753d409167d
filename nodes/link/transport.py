"""ZeroMQ under trio."""

import logging
import socket
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from math import inf

import trio
import zmq

from nodes.link.address import address_of
from nodes.link.dialer import Dialer, caller_of
from nodes.link.gate import Gate
from nodes.link.keys import BossKeys, NodeKeys
from nodes.link.messages import MAX_MESSAGE_BYTES, WIRE_VERSION, Hello, Message, Refusal, decode, encode
from nodes.link.protocol import WINDOW
from nodes.link.sockets import Context, Socket, own_context, readable, tcp_socket

_log = logging.getLogger(__name__)
_MOST_AT_ONCE = 64
_MOST_ROUTES = 10_000


class Endpoint(ABC):
    """One end of the link. Any task may send, and one at a time may receive. Not for other threads."""

    def __init__(self) -> None:
        self.sent_bytes = self.received_bytes = 0
        """Of whole messages, without what ZeroMQ and TCP add."""
        self._dropped: Counter[str] = Counter()
        self._waiting: trio.CancelScope | None = None

    @property
    def dropped(self) -> Counter[str]:
        """Incoming messages that were not used and handshakes that failed, by reason. Callers may add their own."""
        return self._dropped

    def send(self, message: Message | bytes, peer: bytes = b"") -> bool:
        """Whether it was queued; never blocks. Even then it may be lost, and the protocol sends it again."""
        frame = message if isinstance(message, bytes) else encode(message)
        try:
            self._socket.send_multipart([*self._route(peer), frame], zmq.NOBLOCK)
        except zmq.ZMQError as error:
            if error.errno not in (zmq.EAGAIN, zmq.EHOSTUNREACH):
                raise
            return False
        finally:
            if self._waiting and readable(self._socket):  # a send can swallow the receiver's wake-up
                self._waiting.cancel()
        self.sent_bytes += len(frame)
        return True

    async def receive(self) -> list[tuple[bytes, Message]]:
        """Wait for messages and return those at hand, each with its sender. Cancelling loses none.

        The list is empty if all were dropped. A node mends its connection only while a task waits here.
        """
        await trio.lowlevel.checkpoint()
        while not readable(self._socket):
            await self._idle()
        messages = []
        enough_bytes = self.received_bytes + MAX_MESSAGE_BYTES
        for _ in range(_MOST_AT_ONCE):
            if heard := self._read():
                messages.append(heard)
            if self.received_bytes >= enough_bytes or not readable(self._socket):
                break
        return messages

    @property
    @abstractmethod
    def _socket(self) -> Socket: ...

    @abstractmethod
    def _route(self, peer: bytes) -> list[bytes]: ...

    @abstractmethod
    def _read(self) -> tuple[bytes, Message] | None: ...

    async def _idle(self) -> None:
        await self._wait(self._socket.fileno(), inf)

    async def _wait(self, descriptor: int, longest_s: float) -> None:
        try:
            with trio.move_on_after(longest_s) as self._waiting:
                await trio.lowlevel.wait_readable(descriptor)
        finally:
            self._waiting = None

    def _decode(self, frame: zmq.Frame) -> Message | None:
        """Further frames are thrown away one by one. ZeroMQ limits the size of each, but not their number."""
        known = len(self._dropped)
        size = len(frame)
        if frame.more:
            while self._socket.getsockopt(zmq.RCVMORE):
                size += len(self._socket.recv(zmq.NOBLOCK, copy=False))
            self._dropped["oversized" if size > MAX_MESSAGE_BYTES else "malformed"] += 1
        message = None if frame.more else decode(frame.bytes, self._dropped)
        self.received_bytes += size
        if len(self._dropped) > known:
            reason = list(self._dropped)[-1]
            _log.warning("dropping %s messages from the link (this is wire version %d)", reason, WIRE_VERSION)
        return message


class _NodeEnd(Endpoint):
    def __init__(self, dialer: Dialer) -> None:
        super().__init__()
        self._dialer = dialer

    @property
    def _socket(self) -> Socket:
        return self._dialer.socket

    def _route(self, peer: bytes) -> list[bytes]:
        return []

    def _read(self) -> tuple[bytes, Message] | None:
        message = self._decode(self._socket.recv(zmq.NOBLOCK, copy=False))
        return None if message is None else (b"", message)

    async def _idle(self) -> None:
        longest_s = self._dialer.tend()
        await self._wait(self._dialer.fileno(), longest_s)


class _BossEnd(Endpoint):
    """A peer is one process with one key, over however many connections. No other key can make its token."""

    def __init__(self, router: Socket, gate: Gate, keyed: bool) -> None:
        super().__init__()
        self._router, self._gate, self._keyed = router, gate, keyed
        self._routes: dict[bytes, bytes] = {}
        self._named: set[tuple[str, str]] = set()

    @property
    def dropped(self) -> Counter[str]:
        for reason, count in self._gate.refused().items():
            self._dropped[reason] = count
        return self._dropped

    @property
    def _socket(self) -> Socket:
        return self._router

    def _route(self, peer: bytes) -> list[bytes]:
        if peer not in self._routes:
            raise zmq.ZMQError(zmq.EHOSTUNREACH)
        return [self._routes[peer]]

    def _read(self) -> tuple[bytes, Message] | None:
        routing_id = self._router.recv(zmq.NOBLOCK)
        frame = self._router.recv(zmq.NOBLOCK, copy=False)
        if (message := self._decode(frame)) is None:
            return None
        key = str(frame.get("User-Id")).encode() if self._keyed else b""
        if (name := self._gate.name_of(key) if self._keyed else "") is None:
            self._drop("revoked-key", "dropping the messages of a node whose key has left the allow-list")
            return None
        peer = name.encode() + b"/" + key + caller_of(routing_id)
        self._routes.pop(peer, None)
        self._routes[peer] = routing_id
        if len(self._routes) > _MOST_ROUTES:
            del self._routes[next(iter(self._routes))]  # the one that has been silent longest
        if self._keyed and isinstance(message, Hello) and message.node != name:
            self._refuse(peer, name, message.node)
            return None
        return peer, message

    def _refuse(self, peer: bytes, name: str, claimed: str) -> None:
        reason = f"the key of node {name} may not speak for node {claimed[:60]!r}; each node needs its own secret key"
        self._drop("wrong-name", reason, name)
        self.send(Refusal(reason), peer)

    def _drop(self, reason: str, words: str, name: str = "") -> None:
        self._dropped[reason] += 1
        if (reason, name) not in self._named:
            self._named.add((reason, name))
            _log.warning("%s", words)


def _link_socket(context: Context, kind: int, address: str) -> Socket:
    opened = tcp_socket(context, kind, address)
    opened.sndhwm = opened.rcvhwm = 4 * WINDOW
    # Beyond this ZeroMQ cuts the connection unread. Below it, an oversized message can still be counted.
    opened.maxmsgsize = 2 * MAX_MESSAGE_BYTES
    # For a peer that is frozen, or gone behind a relay. Only whole frames count, so a slow link needs the long wait.
    opened.heartbeat_ivl, opened.heartbeat_timeout = 10_000, 60_000
    return opened


@contextmanager
def node_end(address: str, keys: NodeKeys | None = None) -> Iterator[Endpoint]:
    """Connect to the boss at HOST:PORT, now or whenever it comes up."""
    with (
        own_context() as context,
        closing(Dialer(lambda: _link_socket(context, zmq.DEALER, address), address, keys)) as dialer,
    ):
        yield _NodeEnd(dialer)


@contextmanager
def boss_end(listener: socket.socket, keys: BossKeys | None = None) -> Iterator[Endpoint]:
    """Take over a listening socket. With keys, only listed nodes get in, and each only under its own name."""
    gate = Gate("the boss", keys.own, keys.nodes) if keys else Gate("the boss", None, dict)
    with own_context() as context:
        router = _link_socket(context, zmq.ROUTER, address_of(listener))
        router.router_mandatory = True
        with gate.serving(router, listener):
            yield _BossEnd(router, gate, keyed=keys is not None)
