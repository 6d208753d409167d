"""What a cluster's worker does: a node's and the boss's work on one chunk of data time, with no link and no store."""

import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache

from msgspec import Struct, field
from numba.core.config import reload_config

from nodes.boss.recipe import methods_digest
from nodes.compiling import choose_cache_folder, take_turns
from nodes.heap import prepare_heap
from nodes.link.messages import Fault, Setup, pack
from nodes.listing import listing
from nodes.node.reading import read_reports
from nodes.pickers import picker_factory
from nodes.sources.files import Files
from nodes.sources.pickable import pickable
from nodes.topology.schema import Topology
from pipeline.earth.model import VelocityModel
from pipeline.earth.stations import Network
from pipeline.errors import InputError
from pipeline.processor import Processor
from pipeline.records import Findings, Report

_LOADED_METHODS = methods_digest()
"""A worker that outlives an upgrade goes on with the old code, whatever is on its disk."""
_PREPARING = threading.Lock()


class Brief(Struct, frozen=True):
    """What all chunks share."""

    topology: Topology
    network: Network
    model: VelocityModel
    setup: Setup
    channels: tuple[str, ...]
    methods: str


class Chunk(Struct, frozen=True):
    """Its ends lie on those of the associator's windows."""

    start_ns: int
    end_ns: int
    read_ns: tuple[int, int]
    """The samples that bear on it."""
    sizes: dict[str, int]
    """Of its files, in bytes by path."""


class Harvest(Struct):
    """Of the chunk itself, without its overlaps."""

    reports: list[Report] = field(default_factory=list)
    findings: list[Findings] = field(default_factory=list)
    whole: bool = True
    """False if a window failed, and the findings end before it."""
    faults: list[Fault] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def process_chunk(brief: Brief, chunk: Chunk) -> bytes:
    """A `Harvest` as msgpack, which is far smaller than its objects. Raises `InputError`."""
    if brief.methods != _LOADED_METHODS:
        raise InputError("it has another version of ASP; install the same everywhere, and restart the workers")
    with _PREPARING:
        _prepare_process()
    harvest, topology = Harvest(), brief.topology
    processor = Processor(brief.network, brief.model, topology, chunk.start_ns)
    remembered_ns, done = chunk.start_ns - processor.memory_ns, False

    def deliver(reports: list[Report], complete_ns: int) -> None:
        nonlocal done
        harvest.reports += [each for each in reports if chunk.start_ns <= each.time_ns < chunk.end_ns]
        if done:
            return
        try:
            processor.add(each for each in reports if each.time_ns >= remembered_ns)
            for findings in processor.advance(complete_ns):
                if done := findings.end_ns > chunk.end_ns:
                    return
                harvest.findings.append(findings)
        except Exception:  # the boss meets it again, and names it
            harvest.whole, done = False, True

    with _overhearing(harvest.warnings):
        files = open_files(chunk, brief.channels)
        (source,) = pickable(topology.picker, [files], whole_run=False)
        dips_deg, calibrations = dict(brief.setup.dips_deg), dict(brief.setup.calibrations)
        harvest.faults = read_reports(source, picker_factory(topology.picker), deliver, dips_deg, None, calibrations)
    return pack(harvest)


@cache
def _prepare_process() -> None:
    """Once in a process, which would otherwise wait for its own turn to end."""
    prepare_heap(on_files=True)
    choose_cache_folder()
    reload_config()  # type: ignore[no-untyped-call]  # Numba was imported before the folder was chosen
    take_turns()


def open_files(chunk: Chunk, channels: Sequence[str]) -> Files:
    """Raises `InputError` where this machine has less of a file than the plan saw, since events would be lost."""
    files = Files(list(chunk.sizes), channels, chunk.read_ns)
    sizes = {str(path): path.stat().st_size for path in files.paths}
    if lacking := [path for path, size in chunk.sizes.items() if sizes.get(path, 0) < size]:
        raise InputError(f"{listing(lacking, 3)}: unreadable there, or shorter than here")
    return files


@contextmanager
def _overhearing(warnings: list[str]) -> Iterator[None]:
    """Nobody reads a worker's log."""

    class Listener(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            warnings.append(record.getMessage())

    listener, loggers = Listener(logging.WARNING), [logging.getLogger(name) for name in ("nodes", "pipeline")]
    for logger in loggers:
        logger.addHandler(listener)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeHandler(listener)
