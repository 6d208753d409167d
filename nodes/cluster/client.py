"""Hands an archive's chunks to a Dask scheduler, and takes their harvests back in order."""

import logging
import signal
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
from nodes.heap import prepare_heap
from nodes.link.messages import START_OF_TIME_NS, Feed, Hello
from nodes.outcome import HOW_TO_RESUME, Outcome
from nodes.sources.files import Files
from nodes.sources.opening import fingerprint, open_source
from nodes.sources.pickable import pickable
from nodes.store.catalog import Store
from nodes.store.folder import claim_output, protect_inputs
from nodes.store.saving import export
from nodes.terminal import clock, counted, progress, say, span
from nodes.topology.earth import load_earth
from nodes.topology.schema import FilesSource, Topology
from pipeline.errors import InputError
from pipeline.records import END_OF_TIME_NS, NS_PER_S

_log = logging.getLogger(__name__)

CONNECT_S = 10
CHUNKS_A_WORKER = 2
"""Under way at once. What is done but not merged yet takes memory, and is lost at a stop."""


class _ClusterFailed(Exception):
    """A chunk killed one worker after another, or the scheduler has gone."""


def fill_store(topology: Topology, dealt: Topology, address: str, chunk_s: float | None) -> Outcome:
    """Pick and catalogue on a cluster. `dealt` has the nodes that the store knows the files by.

    An ordinary run of that then fetches the cut-outs and writes the result files. Raises `InputError`.
    """
    source, *others = topology.sources
    if others or not isinstance(source, FilesSource) or source.speed:
        raise InputError("--scheduler takes the waveforms of the command line alone, flat out; set no `nodes`")
    if topology.arrays:
        raise InputError("--scheduler does not run `arrays`; use `asp array` on their channels")
    protect_inputs(topology)
    prepare_heap(on_files=True)
    folder = Path(topology.output)
    with _connected(address) as client, claim_output(folder):
        network, model = load_earth(topology)
        files, roster = Files(source.path, source.channels), Roster(network, topology.stations_name, 1)
        (whole,) = pickable(topology.picker, [files])
        hello = Hello(next(iter(topology.nodes)), fingerprint([files], topology), (Feed.of(whole),))
        roster.enrol([hello])
        hellos = [hello] if dealt is topology else [_hello(dealt, name) for name in dealt.nodes]
        brief = Brief(topology, network, model, roster.setup(hello, "", topology), source.channels, methods_digest())
        plan = Plan(brief, files)
        with closing(open_store(dealt, network, model, hellos)) as store:
            try:
                outcome = _work(client, brief, plan, store, hellos, chunk_s)
            except KeyboardInterrupt:
                outcome = Outcome.STOPPED
            except _ClusterFailed as failure:
                _log.error("%s", failure)
                outcome = Outcome.FAULTY
        if outcome is not Outcome.DONE:
            export(folder)
            say(HOW_TO_RESUME)
        return outcome


def _hello(topology: Topology, name: str) -> Hello:
    (settings,) = topology.nodes[name].sources
    assert isinstance(settings, FilesSource)
    source = open_source(settings, topology)
    return Hello(name, fingerprint([source], topology), (Feed.of(source),))


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
        from distributed.comm import get_address_host_port
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'asp-seismic[cluster]'") from None
    try:
        get_address_host_port(address)  # a client that is given no true address cannot even close
        client = Client(address, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"--scheduler {address}: no Dask scheduler answers there ({error})") from None
    handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield client
    finally:
        signal.signal(signal.SIGTERM, handler)
        client.close()


def _work(
    client: Any, brief: Brief, plan: Plan, store: Store, hellos: Sequence[Hello], chunk_s: float | None
) -> Outcome:
    if (resume_ns := store.catalogued_ns) == END_OF_TIME_NS:
        return Outcome.DONE
    if resume_ns is not None:
        say(f"Resuming at {clock(resume_ns)} with {counted(store.count_events(), 'event')} stored.")
    with _asking("the search for workers"):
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
            with _asking(f"the chunk from {clock(chunk.start_ns)}"):
                content = next(futures).result()
            merger.add(msgspec.msgpack.decode(content, type=Harvest), chunk.end_ns)
            advance(done)
    merger.finish()
    say("All chunks are merged.")
    return Outcome.DONE


@contextmanager
def _asking(what: str) -> Iterator[None]:
    """Around each call to the cluster, since the scheduler can go at any moment."""
    try:
        yield
    except InputError as error:
        raise InputError(f"a worker cannot do {what}: {error}") from None
    except Exception as error:
        raise _ClusterFailed(f"{what} failed: {type(error).__name__}: {error}") from None


def _submitted(client: Any, brief: Brief, chunks: Sequence[Chunk]) -> Iterator[Any]:
    """The future of each, with some later ones under way. Dask gives those of a worker that dies to another."""
    waiting, under_way = deque(enumerate(chunks)), deque[Any]()
    while waiting or under_way:
        room = CHUNKS_A_WORKER * max(1, sum(client.nthreads().values())) - len(under_way)
        for number, chunk in (waiting.popleft() for _ in range(min(room, len(waiting)))):
            under_way.append(client.submit(process_chunk, brief, chunk, pure=False, priority=-number))
        yield under_way.popleft()
