"""The boss's chores during a run: fresh result files, news of reviews, and a store that does not grow without end."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import trio

from nodes.database import WriteFailed
from nodes.formats.times import DAY_NS
from nodes.store.catalog import Store
from nodes.store.saving import export
from pipeline.association.scales import MEMORY_WINDOWS
from pipeline.records import Event

_log = logging.getLogger(__name__)

REFRESH_EVERY_S, FLAT_OUT_REFRESH_EVERY_S = 10.0, 60.0
"""Most runs on files are over within a minute, and then write their files only once."""
REFRESH_SHARE = 0.01
"""The most of the boss's time that goes to rewriting the result files. A busy live boss spends all of it, for good."""
REVIEWS_EVERY_S = 0.5
PRUNE_EVERY_S = 60.0
PRUNE_REPORTS = 20_000
"""At once, so that the link never waits for long."""
KEPT_WINDOWS = 3 * MEMORY_WINDOWS
"""More than a cataloguer remembers."""


async def refresh(folder: Path, store: Store, timely: bool) -> None:
    every_s = REFRESH_EVERY_S if timely else FLAT_OUT_REFRESH_EVERY_S
    written, pause_s, failing = None, every_s, False
    while True:
        await trio.sleep(pause_s)
        if (edition := store.edition()) != written:
            began_s = time.process_time()  # a disk that stalls must not put off the next for long
            try:
                await trio.to_thread.run_sync(export, folder)
            except OSError as error:
                if not failing:
                    _log.warning("the result files could not be refreshed: %s", error)
                failing = True
            else:
                written, failing = edition, False
            pause_s = max(every_s, (time.process_time() - began_s) / REFRESH_SHARE)


async def relay_reviews(store: Store, publish: Callable[[list[Event]], None], after_s: float) -> None:
    """The console writes reviews straight into the store. Those made while no boss ran are published too."""
    await trio.sleep(after_s)
    sent = 0
    while True:
        events, through = store.unpublished()
        if events:
            if through != sent:
                publish(events)
            sent = through
            with suppress(WriteFailed):  # the reception names a full disk
                store.published(through)
        await trio.sleep(REVIEWS_EVERY_S)


async def prune(store: Store, keep_days: float, window_ns: int) -> None:
    """Age goes by the catalogue and by the date, so neither a wrong clock nor a replay of old data deletes too much."""
    while True:
        await trio.sleep(PRUNE_EVERY_S)
        if (catalogued_ns := store.catalogued_ns) is not None:
            revisable_ns = min(catalogued_ns, time.time_ns()) - round(keep_days * DAY_NS)
            revisable_ns = min([revisable_ns, *store.late()])
            while store.prune(revisable_ns, KEPT_WINDOWS * window_ns, PRUNE_REPORTS):  # noqa: ASYNC110
                await trio.sleep(0.1)
