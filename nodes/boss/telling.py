"""A cataloguer at work in a thread: what the front and the revision of the past both do."""

from collections.abc import AsyncIterator, Callable, Iterator
from typing import Protocol, TypeVar

import trio

from nodes.link.messages import START_OF_TIME_NS
from nodes.store.catalog import Store
from pipeline.processor import Processor
from pipeline.records import Event, Findings, Report

Result = TypeVar("Result")
MakeCataloguer = Callable[[int | None], Processor]
"""Takes the time to resume at."""

REPORTS_A_SLICE = 5_000
"""Bounds the memory that a backlog takes."""


class Audience(Protocol):
    def found(self, events: list[Event]) -> None:
        """Revisions of any status, once they are stored."""

    def reached(self, time_ns: int) -> None: ...


class WindowFailed(Exception):
    """Its cause is what the cataloguer raised."""


async def aside(work: Callable[..., Result], *arguments: object) -> Result:
    # These threads touch no file, so a stop need not wait for them.
    return await trio.to_thread.run_sync(work, *arguments, abandon_on_cancel=True)


class Telling:
    def __init__(self, store: Store, cataloguer: Processor, resume_ns: int | None) -> None:
        self.cataloguer, self._store = cataloguer, store
        self.read_ns = START_OF_TIME_NS if resume_ns is None else resume_ns - cataloguer.memory_ns
        """The store has been read up to here."""

    def read(self, until_ns: int) -> list[Report]:
        """The next slice. Without the reports of skipped windows, which would spoil each one that remembers them."""
        start_ns = self.read_ns
        if until_ns <= start_ns:
            return []
        limit_ns = self._store.report_time_ns(start_ns, skip=REPORTS_A_SLICE)
        self.read_ns = until_ns if limit_ns is None else min(until_ns, limit_ns + 1)
        reports = self._store.reports(start_ns, self.read_ns)
        for low_ns, high_ns in self._store.skipped_ns:
            if high_ns > start_ns:
                reports = [each for each in reports if not low_ns <= each.time_ns < high_ns]
        return reports

    def tell(self, reports: list[Report], complete_ns: int) -> AsyncIterator[Findings]:
        """The windows that these reports make final. Raises `WindowFailed`."""

        def windows() -> Iterator[Findings]:
            try:
                self.cataloguer.add(reports)
                yield from self.cataloguer.advance(complete_ns)
            except Exception as error:
                raise WindowFailed from error

        return _InThread(windows())


class _InThread:
    def __init__(self, windows: Iterator[Findings]) -> None:
        self._windows = windows

    def __aiter__(self) -> "_InThread":
        return self

    async def __anext__(self) -> Findings:
        findings: Findings | None = await aside(next, self._windows, None)
        if findings is None:
            raise StopAsyncIteration
        return findings
