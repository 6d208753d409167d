"""A node's connection to the boss, made again for as long as it takes."""

import logging
import secrets
import selectors
import time
from collections.abc import Callable
from math import inf

import zmq

from nodes.link.keys import NodeKeys
from nodes.link.sockets import UNANSWERED_S, Monitor, Socket, readable

_log = logging.getLogger(__name__)

PAUSE_S = 1.0
"""After a failed handshake."""
HANG_UPS = 3
"""Handshakes cut short in a row before the keys are suspected. A bad link cuts one now and then."""
_EVENTS = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_DISCONNECTED
)


def caller_of(routing_id: bytes) -> bytes:
    """The part of a routing id that all the connections of one process share."""
    return routing_id.partition(b".")[0]


class Dialer:
    """Each connection gets a new socket.

    ZeroMQ by itself gives up for good after a refused handshake or a garbled frame, and would hand an old connection's
    queue to the next. A new routing id also spares the boss `ROUTER_HANDOVER`, by which one client can oust another.
    """

    def __init__(self, new_socket: Callable[[], Socket], address: str, keys: NodeKeys | None) -> None:
        self._new_socket, self._address, self._keys = new_socket, address, keys
        # Each process is a new peer, so it never takes an acknowledgement meant for the one before it.
        self._caller = secrets.token_hex(8)
        self._said: set[str] = set()
        self._hang_ups = 0
        self._open()
        self._dial()

    def tend(self) -> float:
        """Act on what befell the connection. Returns the seconds until this is due again, if nothing stirs."""
        for event, value in self._monitor.events():
            self._note(event, value)
        due = time.monotonic() >= self._due_s
        if due and not self._dialled:
            self._dial()
        elif (due or self._lost) and not readable(self.socket):  # the boss's last words are read first
            failed = self._lost and not self._connected
            self.socket.linger = 0
            self.close()
            self._open()
            if not failed:
                self._dial()
        stirred = readable(self.socket) or readable(self._monitor.socket)
        return 0.0 if stirred else max(0.0, self._due_s - time.monotonic())

    def fileno(self) -> int:
        """To be waited on after `tend`, which may replace it: readable once the socket or its monitor stirs."""
        return self._either.fileno()

    def close(self) -> None:
        self._either.close()
        self._monitor.close()
        self.socket.close()

    def _open(self) -> None:
        self.socket = dealer = self._new_socket()
        dealer.routing_id = f"{self._caller}.{secrets.token_hex(16)}".encode()
        dealer.connect_timeout = 5000  # TCP by itself waits ever longer between its tries, up to a minute
        dealer.reconnect_ivl_max = 2000
        if self._keys:
            dealer.curve_serverkey = self._keys.boss
            dealer.curve_publickey, dealer.curve_secretkey = self._keys.own.public, self._keys.own.secret
        self._monitor, self._either = Monitor(dealer, _EVENTS), selectors.DefaultSelector()
        for each in (dealer, self._monitor.socket):
            self._either.register(each.fileno(), selectors.EVENT_READ)
        self._dialled = self._connected = self._lost = False
        self._due_s = time.monotonic() + PAUSE_S

    def _dial(self) -> None:
        """ZeroMQ's own thread looks the name up, anew at each try."""
        self.socket.connect(f"tcp://{self._address}")
        self._dialled, self._due_s = True, time.monotonic() + UNANSWERED_S

    def _note(self, event: int, value: int) -> None:
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._connected, self._due_s, self._hang_ups = True, inf, 0
            self._said.clear()
        elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
            self._explain("refuses this node's key: the node's public key is missing there, or is another one")
        elif event == zmq.EVENT_DISCONNECTED:
            self._lost = True
            if not (self._connected or self._said):
                self._hang_ups += 1
                if self._hang_ups >= HANG_UPS:
                    cause = "this node's boss.key is not its key, or it has no" if self._keys else "only the boss has"
                    self._explain(f"keeps hanging up: unless the link is at fault, {cause} security.keys")
        elif value == zmq.PROTOCOL_ERROR_ZMTP_MECHANISM_MISMATCH and not self._said:  # often seen only as a hang-up
            sides = "has no security.keys, but this node has" if self._keys else "has security.keys, but not this node"
            self._explain(sides)

    def _explain(self, cause: str) -> None:
        if cause not in self._said:
            self._said.add(cause)
            _log.warning("the boss at %s %s; still trying", self._address, cause)
