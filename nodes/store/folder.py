"""The output folder: who may write to it, and what becomes of earlier results."""

import hashlib
import itertools
import logging
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from nodes.database import claim
from nodes.formats.results import ARRAY_FILES, RESULT_FILES, write_loose_picks
from nodes.formats.writing import sweep_drafts
from nodes.listing import listing
from nodes.store.catalog import STORE_NAME
from nodes.terminal import counted
from nodes.topology.schema import FilesSource, FolderSource, Topology
from nodes.waveforms import CUTOUTS
from pipeline.errors import InputError
from pipeline.records import Pick

_log = logging.getLogger(__name__)

# The store goes last, so that a move cut short is taken up again by the next run.
ALL_RESULTS = (*RESULT_FILES, *ARRAY_FILES, CUTOUTS, f"{STORE_NAME}-wal", STORE_NAME)
BULKY = "bulky"  # the folder in which another process drafts its share of the result files
_PICKED = ".picked"  # the digest of the picks.csv that `asp pick` wrote here


@contextmanager
def claim_output(folder: Path) -> Iterator[None]:
    with claim(folder, f"{folder} is in use by another run; stop that one or choose another output folder"):
        sweep_drafts(folder, (*RESULT_FILES, *ARRAY_FILES, BULKY))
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
    reviewed = count_reviewed(folder / STORE_NAME) if STORE_NAME in names else 0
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


def count_reviewed(path: Path) -> int:
    """Not through a `Store`, which would upgrade an old file and refuse a foreign one."""
    if not path.is_file():
        return 0
    try:
        with closing(sqlite3.connect(path)) as sql:
            query = "SELECT count(DISTINCT event_id) FROM revisions WHERE author != 'automatic'"  # undone ones too
            return int(sql.execute(query).fetchone()[0])
    except sqlite3.DatabaseError:
        return 0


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
