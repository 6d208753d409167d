"""The output folder: who may write to it, its result files, and what becomes of earlier results."""

import hashlib
import heapq
import itertools
import logging
import shutil
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from operator import attrgetter
from pathlib import Path

from nodes.database import claim
from nodes.formats.results import ARRAY_FILES, RESULT_FILES, write_loose_picks, write_results, writing_bulky
from nodes.formats.writing import draft_of, sweep_drafts
from nodes.listing import listing
from nodes.store.catalog import ARRAY_MODEL, ARRAYS, STORE_NAME, Store
from nodes.terminal import counted
from nodes.topology.schema import FilesSource, FolderSource, Topology
from nodes.waveforms import CUTOUTS
from pipeline.earth.model import VelocityModel
from pipeline.earth.stations import Network
from pipeline.errors import InputError
from pipeline.location.settings import LocatorSettings
from pipeline.records import END_OF_TIME_NS, Disturbance, Event, Pick

_log = logging.getLogger(__name__)

# The store goes last, so that a move cut short is taken up again by the next run.
ALL_RESULTS = (*RESULT_FILES, *ARRAY_FILES, CUTOUTS, f"{STORE_NAME}-wal", STORE_NAME)
_BULKY = "bulky"  # the folder in which another process drafts its share of the result files
_PICKED = ".picked"  # the digest of the picks.csv that `asp pick` wrote here


@contextmanager
def claim_output(folder: Path) -> Iterator[None]:
    with claim(folder, f"{folder} is in use by another run; stop that one or choose another output folder"):
        sweep_drafts(folder, (*RESULT_FILES, *ARRAY_FILES, _BULKY))
        yield


def protect_inputs(topology: Topology, *others: Path) -> None:
    """Raise InputError if a file that the run reads is, by any name, one that it writes."""
    outputs = [path for name in ALL_RESULTS if (path := Path(topology.output, name)).exists()]
    for given in filter(None, (*others, topology.stations, topology.model, topology.station_corrections)):
        if Path(given).exists() and any(path.samefile(given) for path in outputs):
            raise InputError(f"{given}: the results would replace this input; choose another output folder")
    cutouts = Path(topology.output, CUTOUTS).resolve()
    for source in topology.sources:
        paths = [source.path] if isinstance(source, FolderSource) else []
        for given in source.path if isinstance(source, FilesSource) else paths:
            if Path(given).resolve().is_relative_to(cutouts):
                raise InputError(f"{given}: the results would replace this input; choose another output folder")


def set_aside_foreign(folder: Path, names: Iterable[str] = (*RESULT_FILES, CUTOUTS)) -> None:
    """For a folder with no store: files that have the names of results could not be made again."""
    if found := [name for name in names if (folder / name).exists()]:
        set_aside(folder, f"{folder} holds {listing(found)} with no ASP catalogue", found)


def set_aside(folder: Path, why: str, names: Iterable[str] = ALL_RESULTS) -> None:
    """Move a closed store and its result files into a new subfolder, and say so."""
    earlier = next(path for number in itertools.count(1) if not (path := folder / f"earlier-{number}").exists())
    names = list(names)
    reviewed = _count_reviewed(folder / STORE_NAME) if STORE_NAME in names else 0
    earlier.mkdir()
    for name in names:
        if (folder / name).exists():
            (folder / name).rename(earlier / name)
    if not (folder / STORE_NAME).exists():  # one that stays may have readers
        (folder / f"{STORE_NAME}-shm").unlink(missing_ok=True)
    _log.warning("%s: starting afresh; the earlier results are now in %s", why, earlier)
    if reviewed:
        _log.warning(
            "the reviews of %s stay with those results, and are not in the new ones; `asp serve %s` shows them",
            counted(reviewed, "event"),
            earlier,
        )


def _count_reviewed(path: Path) -> int:
    """Not through a `Store`, which would upgrade an old file and refuse a foreign one."""
    if not path.is_file():
        return 0
    try:
        with closing(sqlite3.connect(path)) as sql:
            query = "SELECT count(DISTINCT event_id) FROM revisions WHERE author != 'automatic'"  # undone ones too
            return int(sql.execute(query).fetchone()[0])
    except sqlite3.DatabaseError:
        return 0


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
    drafts = draft_of(folder / _BULKY)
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
            elif _count_reviewed(path):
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


def save_picks(folder: Path, picks: Iterable[Pick]) -> None:
    """Write loose picks into a claimed folder. Only those saved here before, and not edited since, are replaced."""
    with saving_alone(folder, "picks.csv", _PICKED):
        write_loose_picks(folder, picks)


@contextmanager
def saving_alone(folder: Path, name: str, mark_name: str = "") -> Iterator[Path]:
    """Gives the path for a result that has no store, in a claimed folder. What could not be made again is set aside."""
    if (folder / STORE_NAME).exists():
        set_aside(folder, f"{folder} holds a catalogue")
    with replacing_own(folder, name, mark_name or f".{name}.sha256") as path:
        yield path


@contextmanager
def replacing_own(folder: Path, name: str, mark_name: str) -> Iterator[Path]:
    """Gives the path to write. A file there is set aside, unless it was written so and has not been edited since."""
    path, mark = folder / name, folder / mark_name
    if path.exists() and not (path.is_file() and mark.is_file() and mark.read_bytes() == _digest(path)):
        set_aside(folder, f"{path} is not as ASP left it", [name])
    yield path
    mark.write_bytes(_digest(path))


def _digest(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest().encode()
