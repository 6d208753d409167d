"""ZeroMQ under trio."""

import logging
import secrets
import socket
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import trio
import zmq

from nodes.link.address import address_of
from nodes.link.messages import MAX_MESSAGE_BYTES, WIRE_VERSION, Message, decode, encode
from nodes.link.protocol import WINDOW

_log = logging.getLogger(__name__)
_MOST_AT_ONCE = 64


class Endpoint:
    """One end of the link. Only one task may use it, since a send can swallow the wake-up of a receive."""

    def __init__(self, zmq_socket: zmq.Socket[bytes], routed: bool) -> None:
        self.dropped: Counter[str] = Counter()
        """Incoming messages that were not used, by reason."""
        self._socket = zmq_socket
        self._routed = routed

    def send(self, message: Message | bytes, peer: bytes = b"") -> None:
        """Never blocks: what a full queue or a vanished peer refuses is lost, and the protocol sends it again."""
        frame = message if isinstance(message, bytes) else encode(message)
        try:
            self._socket.send_multipart([peer, frame] if self._routed else [frame], zmq.NOBLOCK)
        except zmq.ZMQError as error:
            if error.errno not in (zmq.EAGAIN, zmq.EHOSTUNREACH):
                raise

    async def receive(self) -> list[tuple[bytes, Message]]:
        """Wait for messages and return those at hand, each with its sender. Cancelling loses none."""
        await trio.lowlevel.checkpoint()
        while not self._readable():  # the descriptor signals only changes, so ask first
            await trio.lowlevel.wait_readable(self._socket.fileno())
        messages = []
        with suppress(zmq.Again):
            for _ in range(_MOST_AT_ONCE):
                frames = self._socket.recv_multipart(zmq.NOBLOCK)
                peer = frames.pop(0) if self._routed else b""
                if message := self._decode(frames[0] if len(frames) == 1 else b""):
                    messages.append((peer, message))
        return messages

    def _readable(self) -> bool:
        return bool(int(self._socket.getsockopt(zmq.EVENTS)) & zmq.POLLIN)

    def _decode(self, frame: bytes) -> Message | None:
        known = len(self.dropped)
        message = decode(frame, self.dropped)
        if len(self.dropped) > known:
            reason = list(self.dropped)[-1]
            _log.warning("dropping %s messages from the link (this is wire version %d)", reason, WIRE_VERSION)
        return message


@contextmanager
def _opened(kind: int, address: str) -> Iterator[zmq.Socket[bytes]]:
    with zmq.Context() as context, context.socket(kind) as opened:
        opened.linger = 200  # ms for a last acknowledgement or goodbye to leave
        opened.sndhwm = opened.rcvhwm = 4 * WINDOW
        # Beyond this ZeroMQ cuts the connection unread. Below it, an oversized message can still be counted.
        opened.maxmsgsize = 2 * MAX_MESSAGE_BYTES
        opened.heartbeat_ivl, opened.heartbeat_timeout = 10_000, 60_000
        opened.ipv6 = address.startswith("[")
        yield opened


@contextmanager
def node_end(address: str) -> Iterator[Endpoint]:
    """Connect to the boss at HOST:PORT, now or whenever it comes up."""
    with _opened(zmq.DEALER, address) as dealer:
        # Each process is a new peer, so it never takes an acknowledgement meant for the one before it.
        dealer.routing_id = secrets.token_hex(8).encode()
        dealer.connect(f"tcp://{address}")
        yield Endpoint(dealer, routed=False)


@contextmanager
def boss_end(listener: socket.socket) -> Iterator[Endpoint]:
    """Take over a listening socket."""
    address = address_of(listener)
    with _opened(zmq.ROUTER, address) as router:
        router.router_mandatory = router.router_handover = True
        listener.setblocking(False)
        router.setsockopt(zmq.USE_FD, listener.detach())
        router.bind(f"tcp://{address}")
        yield Endpoint(router, routed=True)
