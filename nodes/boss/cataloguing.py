"""The actor that turns stored reports into stored events, at the front of data time."""

from collections import deque
from collections.abc import Iterable

import trio

from nodes.boss.horizon import Horizon
from nodes.boss.telling import Audience, MakeCataloguer, Telling, WindowFailed, aside
from nodes.faults import Faults
from nodes.link.messages import MOST_HINTS, START_OF_TIME_NS
from nodes.store.catalog import Store
from nodes.store.reports import Watch, sharing_codes
from nodes.terminal import clock
from pipeline.records import END_OF_TIME_NS, Event, Onset, Report

LOOK_EVERY_S = 0.5
"""At the horizon, which also moves when nothing comes."""
PREVIEW_EVERY_S = 0.25
GATHER_S = 0.08
"""Nodes report at about the same moment. A preview at the first one's word would make the others wait for the next."""
PREVIEW_SHARE = 0.5
"""The most of the boss's time that previews may take."""
RECALLED_WINDOWS = 64
"""A boss that keeps up is behind by a few."""


class Cataloguing:
    """Takes only what is in the store, so a resumed run and an unbroken one do the same.

    Where the horizon has a wait, it reads ahead of it, and stores preliminary events.
    """

    def __init__(
        self,
        store: Store,
        make_cataloguer: MakeCataloguer,
        window_ns: int,
        horizon: Horizon,
        audience: Audience,
        faults: Faults,
    ) -> None:
        self.turn = trio.Lock()
        """Whoever has held this knows that each window told later takes in all reports stored by then."""
        self._store, self._make, self._window_ns, self._horizon = store, make_cataloguer, window_ns, horizon
        self._audience, self._faults = audience, faults
        self._telling: Telling | None = None
        self._settled_ns = store.settled_ns
        self._fresh: list[Report] = []  # stored behind what was read
        self._late: list[Report] = []  # likewise, but in windows that were told
        self._news = trio.Event()
        self._idle = trio.Event()
        self._hints: deque[Onset] = deque(maxlen=MOST_HINTS)
        self._unseen = False  # there are onsets that no preview has looked at
        self._preview_at_s = 0.0
        self._previewed: list[Event] = []
        self._recall()

    def _recall(self) -> None:
        """So that what is stored becomes final though no more comes. What lies far beyond may be wrongly dated."""
        first_ns = self._store.report_time_ns(self._store.catalogued_ns or START_OF_TIME_NS)
        if self._horizon.wait_s is not None and first_ns is not None:
            until_ns = min(first_ns + RECALLED_WINDOWS * self._window_ns, END_OF_TIME_NS)
            self._horizon.recall(self._store.fronts_ns(first_ns, until_ns), trio.current_time())

    @property
    def watch(self) -> Watch:
        return Watch(self._telling.read_ns if self._telling else START_OF_TIME_NS, self._settled_ns, self._window_ns)

    def notice(self, missed: Iterable[Report]) -> None:
        """After each commit, with the reports that the watch asked for."""
        if self._telling and (missed := sharing_codes(missed)):
            told_ns = self._store.catalogued_ns or START_OF_TIME_NS
            oldest_ns, read_ns = told_ns - self._telling.cataloguer.memory_ns, self._telling.read_ns
            for report in missed:
                if oldest_ns <= (time_ns := report.time_ns) < read_ns:
                    (self._late if time_ns < told_ns else self._fresh).append(report)
        self._news.set()

    def hint(self, onsets: Iterable[Onset]) -> None:
        self._hints.extend(onsets)
        self._want_preview()
        self._news.set()

    def _want_preview(self) -> None:
        if not self._unseen:
            self._unseen, self._preview_at_s = True, max(self._preview_at_s, trio.current_time() + GATHER_S)

    async def drain(self) -> None:
        """Make final whatever is there, as before a stop. Needs `run` to be running."""
        self._horizon.drain()
        for _ in range(2):  # the first round may have begun earlier
            self._idle = trio.Event()
            self._news.set()
            await self._idle.wait()

    async def run(self) -> None:
        """Return when all data time is catalogued. May be called again after it has raised."""
        while (resume_ns := self._store.catalogued_ns) != END_OF_TIME_NS:
            self._telling, self._fresh, self._late = None, [], []
            self._telling = Telling(self._store, await aside(self._make, resume_ns), resume_ns)
            try:
                await self._follow(self._telling)
            except WindowFailed as failure:
                self._skip_window(failure.__cause__ or failure)
            finally:
                self._telling = None

    async def _follow(self, telling: Telling) -> None:
        """Return at the end, or to begin again from where the store says."""
        settled_ns = START_OF_TIME_NS
        while True:
            self._news = trio.Event()
            horizon_ns = self._horizon.complete_ns(trio.current_time(), self._window_ns)
            if self._go_back(horizon_ns):
                return
            reach_ns = self._reach_ns(horizon_ns, telling.cataloguer.memory_ns)
            async with self.turn:
                reports, self._fresh = self._fresh + telling.read(reach_ns), []
                complete_ns, before_ns = min(horizon_ns, telling.read_ns), settled_ns
                settled_ns = telling.cataloguer.settled_ns(complete_ns)
                self._settled_ns = max(self._settled_ns, settled_ns)
                # Late reports spoil what the cataloguer has cached, so they wait until a window may be told.
                if settled_ns != before_ns or any(each.time_ns < settled_ns for each in reports):
                    reports, self._late = reports + self._late, []
                if any(isinstance(each, Onset) for each in reports):
                    self._want_preview()
                async for findings in telling.tell(reports, complete_ns):
                    self._audience.found(self._store.settle(findings, self._settled_ns))
                    self._audience.reached(findings.end_ns)
            if complete_ns == END_OF_TIME_NS:
                self._audience.found(self._store.finish())
                return
            if telling.read_ns >= reach_ns:
                await self._rest(telling)

    def _reach_ns(self, horizon_ns: int, memory_ns: int) -> int:
        """How far to read. Ahead of the horizon lie the preliminary events, but no more than can be held."""
        if self._horizon.wait_s is None:
            return horizon_ns
        if horizon_ns == START_OF_TIME_NS:  # a node has not been heard yet
            horizon_ns = self._store.catalogued_ns or self._store.report_time_ns(horizon_ns) or horizon_ns
        return min(horizon_ns + memory_ns, END_OF_TIME_NS)

    def _go_back(self, horizon_ns: int) -> bool:
        """Where the network turns out to be behind the windows that were told, after a silence or a wrong clock."""
        lead_ns, told_ns = self._horizon.lead_ns, self._store.catalogued_ns
        if lead_ns is None or told_ns is None or max(horizon_ns, lead_ns) >= told_ns:
            return False
        self._store.go_back(lead_ns - lead_ns % self._window_ns - self._window_ns)
        self._settled_ns = lead_ns
        return True

    async def _rest(self, telling: Telling) -> None:
        self._idle.set()
        if self._horizon.wait_s is None:
            await self._news.wait()
        elif not self._unseen:
            with trio.move_on_after(LOOK_EVERY_S):
                await self._news.wait()
        elif trio.current_time() < self._preview_at_s:  # what comes meanwhile is read in one go
            await trio.sleep_until(min(self._preview_at_s, trio.current_time() + LOOK_EVERY_S))
        else:
            await self._preview(telling)

    async def _preview(self, telling: Telling) -> None:
        began_s, self._unseen = trio.current_time(), False
        hints = list(self._hints)
        self._hints.clear()
        try:
            events = await aside(telling.cataloguer.preview, telling.read_ns, hints)
        except Exception as error:
            self._faults.note("the preview of events", error)
        else:
            if events != self._previewed and (news := self._store.glimpse(events, self._window_ns)):
                self._audience.found(news)
            self._previewed = events
        self._preview_at_s = began_s + max(PREVIEW_EVERY_S, (trio.current_time() - began_s) / PREVIEW_SHARE)

    def _skip_window(self, error: BaseException) -> None:
        """Give up the first window that is not stored yet and has data."""
        first_ns = self._store.report_time_ns(self._store.catalogued_ns or START_OF_TIME_NS)
        if first_ns is None and self._horizon.complete_ns(trio.current_time(), self._window_ns) < END_OF_TIME_NS:
            raise error  # there is no window to blame, and more data may come
        if first_ns is None:
            self._faults.note("cataloguing of the last window", error)
            start_ns = end_ns = END_OF_TIME_NS
        else:
            start_ns = first_ns - first_ns % self._window_ns
            end_ns = min(start_ns + self._window_ns, END_OF_TIME_NS)
            self._faults.note(f"cataloguing from {clock(start_ns)} to {clock(end_ns)}", error)
        self._store.skip(start_ns, end_ns, self._faults.take_news())
