"""Hands an archive's chunks to a Dask scheduler, and takes their harvests back in order."""

import logging
import signal
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import msgspec

from nodes.boss.recipe import methods_digest, open_store
from nodes.boss.roster import Roster
from nodes.cluster.chunk import Brief, Chunk, Harvest, process_chunk
from nodes.cluster.merging import Merger
from nodes.cluster.plan import Plan
from nodes.cluster.scheduler import ClusterFailed, asking, connected
from nodes.family import IMPATIENT_AFTER_S
from nodes.headlines import closing_summary
from nodes.heap import prepare_heap
from nodes.launcher import launch
from nodes.link.messages import START_OF_TIME_NS, Feed, Hello
from nodes.outcome import HOW_TO_RESUME, Outcome
from nodes.sources.files import Files
from nodes.sources.opening import fingerprint, open_source
from nodes.sources.pickable import pickable
from nodes.store.catalog import STORE_NAME, Store
from nodes.store.folder import claim_output, protect_inputs
from nodes.store.saving import export
from nodes.terminal import clock, counted, progress, say, span
from nodes.topology.earth import load_earth
from nodes.topology.schema import FilesSource, Topology
from pipeline.errors import InputError
from pipeline.records import END_OF_TIME_NS, NS_PER_S

_log = logging.getLogger(__name__)

CHUNKS_A_WORKER = 2
"""Under way at once. What is done but not merged yet takes memory, and is lost at a stop."""


def run_on_cluster(topology: Topology, dealt: Topology, address: str, chunk_s: float | None) -> Outcome:
    """Pick and catalogue on a cluster. `dealt` has the nodes that the store knows the files by.

    An ordinary run of that then fetches the cut-outs and writes the result files. Raises `InputError`.
    """
    source, folder, written, outcome = _check(topology), Path(topology.output), None, Outcome.STOPPED
    prepare_heap(on_files=True)
    try:
        with connected(address) as client, _opened(topology, dealt, source) as (brief, plan, store, hellos):
            _interrupt_on_signals()
            written, merged = _last_written(folder), False
            try:
                _work(client, brief, plan, store, hellos, chunk_s)
                merged = True
            except ClusterFailed as failure:
                _interrupt_on_signals(spared=1)  # it is stopping already
                _log.error("%s", failure)
        if merged:
            outcome = launch(dealt)
    except KeyboardInterrupt:
        if written is None:  # no work has begun
            raise
    if outcome is Outcome.STOPPED:
        if written == _last_written(folder):  # no boss got so far
            _write_results(folder)
        say(HOW_TO_RESUME)
    return outcome


def _interrupt_on_signals(spared: int = 0) -> None:
    """SIGINT and SIGTERM raise `KeyboardInterrupt`, once for each Ctrl-C after the first `spared`."""
    deaf_until_s = 0.0

    def interrupt(*_: object) -> None:
        nonlocal deaf_until_s, spared
        if time.monotonic() > deaf_until_s:
            deaf_until_s, spared = time.monotonic() + IMPATIENT_AFTER_S, spared - 1
            if spared < 0:
                raise KeyboardInterrupt

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, interrupt)


def _write_results(folder: Path) -> None:
    try:
        say("Writing the result files")
        with claim_output(folder), closing(Store(folder / STORE_NAME)) as store:
            export(folder)
            say(closing_summary(store.count_events(), folder))
    except KeyboardInterrupt:
        _log.warning("interrupted while stopping; the result files are not up to date")


def _last_written(folder: Path) -> list[int]:
    return [path.stat().st_mtime_ns for path in folder.glob("events.csv")]


def _check(topology: Topology) -> FilesSource:
    source, *others = topology.sources
    if others or not isinstance(source, FilesSource) or source.speed:
        raise InputError("--scheduler takes the waveforms of the command line alone, flat out; set no `nodes`")
    if topology.arrays:
        raise InputError("--scheduler does not run `arrays`; use `asp array` on their channels")
    protect_inputs(topology)
    return source


@contextmanager
def _opened(
    topology: Topology, dealt: Topology, source: FilesSource
) -> Iterator[tuple[Brief, Plan, Store, list[Hello]]]:
    with claim_output(Path(topology.output)):
        network, model = load_earth(topology)
        files, roster = Files(source.path, source.channels), Roster(network, topology.stations_name, 1)
        (whole,) = pickable(topology.picker, [files])
        hello = Hello(next(iter(topology.nodes)), fingerprint([files], topology), (Feed.of(whole),))
        roster.enrol([hello])
        hellos = [hello] if dealt is topology else [_hello(dealt, name) for name in dealt.nodes]
        brief = Brief(topology, network, model, roster.setup(hello, "", topology), source.channels, methods_digest())
        plan = Plan(brief, files)
        with closing(open_store(dealt, network, model, hellos)) as store:
            yield brief, plan, store, hellos


def _hello(topology: Topology, name: str) -> Hello:
    (settings,) = topology.nodes[name].sources
    assert isinstance(settings, FilesSource)
    source = open_source(settings, topology)
    return Hello(name, fingerprint([source], topology), (Feed.of(source),))


def _work(client: Any, brief: Brief, plan: Plan, store: Store, hellos: Sequence[Hello], chunk_s: float | None) -> None:
    if (resume_ns := store.catalogued_ns) == END_OF_TIME_NS:
        return
    if resume_ns is not None:
        say(f"Resuming at {clock(resume_ns)} with {counted(store.count_events(), 'event')} stored.")
    with asking(client, "the search for workers"):
        if not client.nthreads():
            say("Waiting for a worker to join the scheduler")
            client.wait_for_workers(1)
        workers = sum(client.nthreads().values()) or 1
    merger = Merger(store, hellos)
    length_ns = plan.length_ns(workers, chunk_s)
    chunks = list(plan.chunks(START_OF_TIME_NS if resume_ns is None else resume_ns, length_ns))
    length, overlap = span(length_ns / NS_PER_S), span((plan.before_ns + plan.after_ns) / NS_PER_S)
    say(f"{counted(len(chunks), 'chunk')} of {length}, each with {overlap} of overlap, on {counted(workers, 'worker')}")
    with progress("Chunks", len(chunks)) as advance:
        futures = _submitted(client, brief, chunks)
        for done, chunk in enumerate(chunks, 1):
            with asking(client, f"the chunk from {clock(chunk.start_ns)}"):
                content = next(futures).result()
            merger.add(msgspec.msgpack.decode(content, type=Harvest), chunk.end_ns)
            advance(done)
    merger.finish()
    say("All chunks are merged.")


def _submitted(client: Any, brief: Brief, chunks: Sequence[Chunk]) -> Iterator[Any]:
    """The future of each, with some later ones under way. Dask gives those of a worker that dies to another."""
    waiting, under_way = deque(enumerate(chunks)), deque[Any]()
    while waiting or under_way:
        room = CHUNKS_A_WORKER * max(1, sum(client.nthreads().values())) - len(under_way)
        for number, chunk in (waiting.popleft() for _ in range(min(room, len(waiting)))):
            under_way.append(client.submit(process_chunk, brief, chunk, pure=False, priority=-number))
        yield under_way.popleft()
