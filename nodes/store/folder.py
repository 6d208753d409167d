"""The output folder: who may write to it, its result files, and what becomes of earlier results."""

import itertools
import logging
from collections.abc import Iterable
from contextlib import AbstractContextManager, closing
from pathlib import Path

from nodes.database import claim
from nodes.formats.results import write_results
from nodes.store.catalog import STORE_NAME, Store
from pipeline.earth.model import VelocityModel
from pipeline.earth.stations import Network
from pipeline.records import END_OF_TIME_NS, Disturbance, Event

_log = logging.getLogger(__name__)

# The store goes last, so that a move cut short is taken up again by the next run.
_RESULTS = ("events.csv", "picks.csv", "disturbances.csv", "catalog.xml", f"{STORE_NAME}-wal", STORE_NAME)


def claim_output(folder: Path) -> AbstractContextManager[None]:
    return claim(folder, f"{folder} is in use by another run; stop that one or choose another output folder")


def set_aside(folder: Path, why: str) -> None:
    """Move a closed store and its result files into a new subfolder, and say so."""
    earlier = next(path for number in itertools.count(1) if not (path := folder / f"earlier-{number}").exists())
    earlier.mkdir()
    for name in _RESULTS:
        if (folder / name).exists():
            (folder / name).rename(earlier / name)
    (folder / f"{STORE_NAME}-shm").unlink(missing_ok=True)
    _log.warning("%s: starting afresh; the earlier results are now in %s", why, earlier)


def export(folder: Path) -> None:
    """Write the result files from the store. Any thread may call this."""
    with closing(Store(folder / STORE_NAME)) as store:
        write_results(folder, store.earth()[0].frame, store.events(), store.disturbances())


def save_catalog(
    folder: Path,
    network: Network,
    model: VelocityModel,
    events: Iterable[Event],
    disturbances: Iterable[Disturbance] = (),
) -> int:
    """Write a fresh store and its result files, and return the number of events. Events without an id get one.

    A catalogue saved here before is replaced. One made from waveforms is set aside, since it holds much more.
    """
    path, draft = folder / STORE_NAME, folder / f".{STORE_NAME}.new"
    with claim_output(folder):
        from_waveforms = False
        if path.exists():
            with closing(Store(path)) as old:
                from_waveforms = bool(old.recipe)
        draft.unlink(missing_ok=True)
        try:
            with closing(Store(draft)) as store:
                store.begin(network, model, {})
                count = len(store.add_findings(END_OF_TIME_NS, events, disturbances))
            if from_waveforms:
                set_aside(folder, f"{folder} holds a catalogue made from waveforms")
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        export(folder)
    return count
