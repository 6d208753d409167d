"""When a node's reports go into its spool, and what becomes of them when there is no room."""

import logging
from collections.abc import Callable
from contextlib import suppress

import trio

from nodes.database import WriteFailed
from nodes.faults import Faults
from nodes.link.messages import Fault
from nodes.link.protocol import WINDOW
from nodes.node.spool import REPORTS_A_BATCH, Positions, Spool
from nodes.node.uplink import Uplink
from pipeline.records import END_OF_TIME_NS, Bearing, Onset, Report

_log = logging.getLogger(__name__)

QUIET_BATCH_EVERY_S = 1.0
"""How often a node with nothing to report tells how far it is. Live, summaries and measurements wait as long."""
BACKLOG_BATCH_EVERY_S = 5.0
"""Behind a backlog nothing is urgent, and few large batches catch up faster than many small ones."""
ROOM_FILL = 0.9
RETRY_EVERY_S = 5.0


class Posting:
    """Recorded data waits for room. Live data cannot: its reports are counted as lost, and `read_again` is called
    once there is room, for the sources that still have the data."""

    def __init__(self, spool: Spool, uplink: Uplink, faults: Faults, read_again: Callable[[], None]) -> None:
        self._spool, self._uplink, self._faults, self._read_again = spool, uplink, faults, read_again
        self._reports: list[Report] = []
        self._unposted: dict[str, Fault] = {}  # kept over a failed write, as reading again does not bring them back
        self._complete_ns, self._positions = spool.complete_ns, spool.positions
        self._posted_s = float("-inf")
        self._losing = False
        self._rest = trio.CancelScope()

    def add(self, reports: list[Report], complete_ns: int, positions: Positions) -> None:
        """The mark and the positions must cover no report that has not been added."""
        if self._losing:
            self._spool.lost_reports += len(reports)
            return
        self._reports += reports
        self._complete_ns, self._positions = complete_ns, positions
        self._post_if_due()

    async def run(self) -> None:
        """For a live node, whose sources may fall silent at any moment."""
        while True:
            with trio.move_on_after(RETRY_EVERY_S if self._losing else QUIET_BATCH_EVERY_S) as self._rest:
                await trio.sleep_forever()
            if not self._losing:
                self._post_if_due()
            elif self._spool.fill < ROOM_FILL:
                with suppress(WriteFailed):
                    self._spool_with_faults([], self._spool.complete_ns, self._spool.positions)
                    _log.warning("the spool has room again; reading once more what the sources still have")
                    self._losing = False
                    self._read_again()
            else:
                self._keep_losses()

    def flush(self) -> None:
        """Before the readers are replaced or stopped."""
        if self._spool.live and not self._losing and (self._reports or self._positions != self._spool.positions):
            self._post()
        self._keep_losses()

    def _keep_losses(self) -> None:
        with suppress(WriteFailed):
            self._spool.keep_losses()

    def _post_if_due(self) -> None:
        waited_s, live = trio.current_time() - self._posted_s, self._spool.live
        if live and self._uplink.backlog > WINDOW and waited_s < BACKLOG_BATCH_EVERY_S:
            due = len(self._reports) >= REPORTS_A_BATCH
        elif live:
            moved = (self._complete_ns, self._positions) != (self._spool.complete_ns, self._spool.positions)
            urgent = self._faults.has_news or any(isinstance(each, Onset | Bearing) for each in self._reports)
            due = urgent or ((moved or bool(self._reports)) and waited_s >= QUIET_BATCH_EVERY_S)
        else:
            moved = self._complete_ns > self._spool.complete_ns and waited_s >= QUIET_BATCH_EVERY_S
            due = bool(self._reports) or self._faults.has_news or moved or self._complete_ns == END_OF_TIME_NS
        if due:
            self._post()

    def _post(self) -> None:
        reports, self._reports, self._posted_s, live = self._reports, [], trio.current_time(), self._spool.live
        self._rest.deadline = self._posted_s + 2 * QUIET_BATCH_EVERY_S  # as a rule, a step posts before then
        if not (live and self._spool.full):
            try:
                self._spool_with_faults(reports, self._complete_ns, self._positions if live else None)
                return
            except WriteFailed:
                if not live:
                    raise
        self._losing = True
        self._spool.lost_reports += len(reports)
        self._complete_ns, self._positions = self._spool.complete_ns, self._spool.positions
        _log.error("%s; reports are being lost, and counted", self._spool.statistics().trouble)

    def _spool_with_faults(self, reports: list[Report], complete_ns: int, positions: Positions | None) -> None:
        self._unposted |= {fault.part: fault for fault in self._faults.take_news()}
        self._uplink.post(reports, complete_ns, list(self._unposted.values()), positions)
        self._unposted = {}
