"""The actor that turns stored reports into stored events."""

from collections.abc import Awaitable, Callable, Iterator
from typing import TYPE_CHECKING, Protocol, TypeVar

import trio

from nodes.faults import Faults
from nodes.link.messages import START_OF_TIME_NS, report_time_ns
from nodes.store.catalog import Store
from nodes.terminal import clock
from pipeline.records import END_OF_TIME_NS, Event, Findings, Report

if TYPE_CHECKING:
    from pipeline.processor import Processor

Result = TypeVar("Result")

REPORTS_A_SLICE = 5_000
"""Bounds the memory that a backlog takes."""
PREVIEW_EVERY_S = 1.0
PREVIEW_SHARE = 0.2
"""The most of the boss's time that previews may take."""


class Audience(Protocol):
    def found(self, events: list[Event]) -> None: ...
    def glimpsed(self, events: tuple[Event, ...]) -> None: ...
    def reached(self, time_ns: int) -> None: ...


async def _aside(work: Callable[..., Result], *arguments: object) -> Result:
    # These threads touch no file, so a stop need not wait for them.
    return await trio.to_thread.run_sync(work, *arguments, abandon_on_cancel=True)


def _next_window(windows: Iterator[Findings]) -> Findings | Exception | None:
    try:
        return next(windows, None)
    except Exception as error:
        return error


def _windows(cataloguer: "Processor", reports: list[Report], complete_ns: int) -> Iterator[Findings]:
    cataloguer.add(reports)
    yield from cataloguer.advance(complete_ns)


class Cataloguing:
    """Reads from the store, never from the link, so a resumed run and an unbroken one do the same.

    `make_cataloguer` takes the time to resume at. `complete_beyond` waits until the store is complete past a time.
    """

    def __init__(
        self,
        store: Store,
        make_cataloguer: Callable[[int | None], "Processor"],
        complete_beyond: Callable[[int], Awaitable[int]],
        audience: Audience,
        previews: bool = False,
    ) -> None:
        self._store, self._make, self._complete_beyond = store, make_cataloguer, complete_beyond
        self._audience = audience
        self._faults = Faults()
        self._preview_at = 0.0 if previews else float("inf")

    async def run(self) -> None:
        """Return when all data time is catalogued."""
        while (resume_ns := self._store.catalogued_ns) != END_OF_TIME_NS:
            cataloguer = await _aside(self._make, resume_ns)
            error = await self._feed(cataloguer, resume_ns)
            if error is None:
                self._store.add_findings(END_OF_TIME_NS)
            else:
                self._skip_window(cataloguer.window_ns, error)

    async def _feed(self, cataloguer: "Processor", resume_ns: int | None) -> Exception | None:
        fed_ns = START_OF_TIME_NS if resume_ns is None else resume_ns - cataloguer.memory_ns
        while fed_ns < END_OF_TIME_NS:
            complete_ns = await self._complete_beyond(fed_ns)
            limit_ns = self._store.report_time_ns(fed_ns, skip=REPORTS_A_SLICE)
            end_ns = complete_ns if limit_ns is None else min(complete_ns, limit_ns + 1)
            windows = _windows(cataloguer, self._reports(fed_ns, end_ns), end_ns)
            while (findings := await _aside(_next_window, windows)) is not None:
                if isinstance(findings, Exception):
                    return findings
                self._audience.found(self._store.add_findings(findings.end_ns, findings.events, findings.disturbances))
                self._audience.reached(findings.end_ns)
            fed_ns = end_ns
            if fed_ns == complete_ns < END_OF_TIME_NS and trio.current_time() >= self._preview_at:
                await self._preview(cataloguer, fed_ns)
        return None

    def _reports(self, start_ns: int, end_ns: int) -> list[Report]:
        """Without those of skipped windows, which would spoil each later window that remembers them."""
        reports = self._store.reports(start_ns, end_ns)
        for low_ns, high_ns in self._store.skipped_ns:
            if high_ns > start_ns:
                reports = [each for each in reports if not low_ns <= report_time_ns(each) < high_ns]
        return reports

    def _skip_window(self, window_ns: int, error: Exception) -> None:
        """Give up the first window that is not stored yet and has data."""
        done_ns = self._store.catalogued_ns
        first_ns = self._store.report_time_ns(START_OF_TIME_NS if done_ns is None else done_ns)
        if first_ns is None:
            self._faults.note("cataloguing of the last window", error)
            start_ns = end_ns = END_OF_TIME_NS
        else:
            start_ns = first_ns - first_ns % window_ns
            end_ns = min(start_ns + window_ns, END_OF_TIME_NS)
            self._faults.note(f"cataloguing from {clock(start_ns)} to {clock(end_ns)}", error)
        self._store.skip(start_ns, end_ns, self._faults.take_news())

    async def _preview(self, cataloguer: "Processor", now_ns: int) -> None:
        began = trio.current_time()
        try:
            self._audience.glimpsed((await _aside(cataloguer.preview, now_ns)).events)
        except Exception as error:
            self._faults.note("the preview of events", error)
        self._preview_at = began + max(PREVIEW_EVERY_S, (trio.current_time() - began) / PREVIEW_SHARE)
