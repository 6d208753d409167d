"""The SeedLink source: a socket, clocks and the back-off around `Session`."""

import logging
import os
import random
import time
from collections import Counter
from collections.abc import Mapping

import trio

from nodes.link.address import parse_address
from nodes.sources import Deliver, LiveStatistics
from nodes.sources.seedlink.session import PATIENCE, TICK, Session
from nodes.sources.seedlink.subscription import Subscription
from nodes.topology.schema import SeedLinkSource
from pipeline.errors import InputError
from pipeline.records import ChannelId

_FIRST_DELAY, _LONGEST_DELAY = 1 / 120, 1 / 4  # times `stale_s`: by default 1 s and 30 s
_READ_BYTES = 1 << 17
READ_EVERY_S = 0.7
"""Waking up costs a node more than the work on a few records, so they gather in the socket. It is less than a reader's
`BEAT_S`, which would wake it in between."""
_BACKLOG_BYTES = 48_000  # in one read: less than any usual TCP window, which the server may be waiting on
_log = logging.getLogger(__name__)


class SeedLink:
    """A `LiveSource`."""

    def __init__(self, settings: SeedLinkSource) -> None:
        try:
            self._address = parse_address(settings.address)
            self._address.host.encode("idna")
        except UnicodeError:
            raise InputError(f"the address of a SeedLink source, {settings.address!r}, names no host") from None
        except ValueError as error:
            raise InputError(f"the address of a SeedLink source {error}") from None
        self._settings = settings
        self._counts = Counter({"connections": 0, "records": 0})
        self._subscription = Subscription(settings, {}, self._counts)
        self._outage = ""
        self._outage_began_s = 0.0

    def statistics(self) -> LiveStatistics:
        trouble = self._outage or self._subscription.trouble
        return LiveStatistics(trouble and f"{self._subscription.name}: {trouble}", dict(self._counts))

    async def run(self, deliver: Deliver, since_ns: Mapping[ChannelId, int]) -> None:
        """Each call starts from `since_ns`, whatever an earlier one delivered. A slow `deliver` holds the server up."""
        subscription = self._subscription = Subscription(self._settings, since_ns, self._counts)
        delay = _FIRST_DELAY
        while True:
            records, listened_s = self._counts["records"], subscription.watch.now_s
            trouble = await self._connect(deliver)
            lasted = subscription.watch.now_s - listened_s >= subscription.stale_s
            if self._counts["records"] > records or lasted or not trouble:
                delay = _FIRST_DELAY
            if trouble:
                self._fail(trouble)
            # The jitter keeps the nodes of one server from coming back all at once.
            await trio.sleep(delay * subscription.stale_s * random.uniform(0.5, 1))
            delay = min(2 * delay, _LONGEST_DELAY)

    async def _connect(self, deliver: Deliver) -> str:
        """Until the connection is over. Returns the trouble that ended it, if any."""
        stale_s = self._settings.stale_s
        try:
            with trio.fail_after(PATIENCE * stale_s):
                stream = await trio.open_tcp_stream(*self._address)
        except (OSError, trio.TooSlowError) as error:
            return f"cannot connect: {_cause(error)}"
        self._counts["connections"] += 1
        session, read_at_s, hurry_until_s = Session(self._subscription), 0.0, 0.0
        every_s = min(READ_EVERY_S, TICK * stale_s / 2)
        async with stream:
            while not session.over:
                began_s, content = trio.current_time(), None
                try:
                    if session.outgoing:
                        with trio.fail_after(PATIENCE * stale_s):
                            await stream.send_all(session.outgoing)
                        session.outgoing.clear()
                    with trio.move_on_after(TICK * stale_s):
                        await trio.sleep_until(read_at_s)
                        content = await stream.receive_some(_READ_BYTES)
                except (trio.BrokenResourceError, trio.TooSlowError) as error:
                    session.fail(f"the connection broke: {_cause(error)}")
                # Longer than a tick, and it was this process that stood still.
                session.waited(min(trio.current_time() - began_s, TICK * stale_s))
                packets = [] if content is None or session.over else session.receive(content, time.time_ns())
                if session.working and self._outage:
                    self._recover()
                if content and len(content) >= _BACKLOG_BYTES:
                    hurry_until_s = trio.current_time() + every_s
                if packets and trio.current_time() >= hurry_until_s:
                    # By the date, so that all nodes report together and the boss looks once.
                    read_at_s = trio.current_time() + -time.time() % every_s
                if packets:
                    await deliver(packets)
        return session.trouble

    def _fail(self, trouble: str) -> None:
        if not self._outage:
            self._outage_began_s = trio.current_time()
            self._counts["outages"] += 1
            _log.warning("%s: %s; trying again until it is back", self._subscription.name, trouble)
        self._outage = trouble

    def _recover(self) -> None:
        self._outage = ""
        _log.warning("%s: back after %.0f s", self._subscription.name, trio.current_time() - self._outage_began_s)


def _cause(error: BaseException) -> str:
    """In the system's words, from under trio's wrappers."""
    if isinstance(error, trio.TooSlowError):
        return "no answer"
    if inner := (error.exceptions[0] if isinstance(error, BaseExceptionGroup) else error.__cause__):
        return _cause(inner)
    if isinstance(error, OSError) and error.errno:
        return (os.strerror(error.errno) if error.errno > 0 else error.strerror or "").lower()
    return str(error)
