"""A whole catalogue into its folder: the result files of a store, and a fresh store for given events."""

import heapq
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from operator import attrgetter
from pathlib import Path

from nodes.formats.results import write_results, writing_bulky
from nodes.formats.writing import draft_of
from nodes.store.catalog import ARRAY_MODEL, ARRAYS, STORE_NAME, Store
from nodes.store.folder import BULKY, claim_output, count_reviewed, set_aside, set_aside_foreign
from pipeline.earth.model import VelocityModel
from pipeline.earth.stations import Network
from pipeline.location.settings import LocatorSettings
from pipeline.records import END_OF_TIME_NS, Disturbance, Event


def export(folder: Path, start_elsewhere: Callable[..., Iterator[object]] | None = None) -> None:
    """Write the result files from the store, and bring its statistics up to date. Any thread may call this.

    Another process writes the bulky ones, given a way to start a function there and to wait for that.
    """
    with closing(Store(folder / STORE_NAME)) as store:
        frame, edition = store.earth()[0].frame, store.edition()
        others = heapq.merge(store.disturbances(), store.labelled(), key=attrgetter("time_ns"))
        bulky = _bulky_elsewhere(folder, start_elsewhere) if start_elsewhere else None
        store.keep_statistics(write_results(folder, frame, store.events(), others, store.depth_fixed, bulky))
        if ARRAYS in store.recipe or store.count_bearings():
            from nodes.formats.detections import write_detections

            network, model = store.earth()
            given = ARRAY_MODEL in store.recipe or model != VelocityModel()  # an inversion may have given it since
            write_detections(folder, store.bearings(), network, model if given else None)
        reviewed = store.edition() != edition
    if bulky and reviewed:  # the two may have read the store on either side of that
        export(folder)


@contextmanager
def _bulky_elsewhere(folder: Path, start: Callable[..., Iterator[object]]) -> Iterator[Callable[[Event], object]]:
    """Stands in for `writing_bulky`. The files take their places only if both processes have written all."""
    drafts = draft_of(folder / BULKY)
    try:
        done = start(_export_bulky, folder, drafts)
        try:
            yield lambda event: None
        finally:
            list(done)
        for path in drafts.iterdir():
            path.replace(folder / path.name)
    finally:
        shutil.rmtree(drafts, ignore_errors=True)


def _export_bulky(folder: Path, drafts: Path) -> None:
    with closing(Store(folder / STORE_NAME)) as store, writing_bulky(drafts, store.depth_fixed) as write:
        for event in store.events():
            write(event)


def save_catalog(
    folder: Path,
    network: Network,
    model: VelocityModel,
    events: Iterable[Event],
    disturbances: Iterable[Disturbance] = (),
    locator: LocatorSettings | None = None,
) -> int:
    """Write a fresh store and its result files, and return the number of events. Events without an id get one.

    A catalogue saved here before is replaced. One made from waveforms, or reviewed, is set aside: it holds more.
    """
    path, draft = folder / STORE_NAME, folder / f".{STORE_NAME}.new"
    with claim_output(folder):
        begun = from_waveforms = False
        if path.exists():
            with closing(Store(path)) as old:
                begun, from_waveforms = bool(old.id), bool(old.recipe)
        draft.unlink(missing_ok=True)
        try:
            with closing(Store(draft)) as store:
                store.begin(network, model, {}, locator)
                count = len(store.add_findings(END_OF_TIME_NS, events, disturbances))
            if from_waveforms:
                set_aside(folder, f"{folder} holds a catalogue made from waveforms")
            elif count_reviewed(path):
                set_aside(folder, f"{folder} holds a reviewed catalogue")
            elif not begun:
                set_aside_foreign(folder)
            for ending in ("-wal", "-shm"):  # a console that has the old store open keeps these in being
                (folder / f"{STORE_NAME}{ending}").unlink(missing_ok=True)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        export(folder)
    return count
