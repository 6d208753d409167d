"""The boss's life, from its port to its closing summary."""

import logging
import socket
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

import trio

from nodes.boss.cataloguing import Cataloguing
from nodes.boss.display import Display
from nodes.boss.reception import Reception, roll_call
from nodes.boss.recipe import open_store
from nodes.boss.roster import Roster
from nodes.boss.waiting import name_stalled, name_unfinished
from nodes.faults import MOST_NAMED
from nodes.link.protocol import LONGEST_WAIT_S
from nodes.link.transport import boss_end
from nodes.outcome import Outcome
from nodes.store.catalog import Store
from nodes.store.folder import claim_output, export, protect_inputs
from nodes.terminal import clock, closing_summary, counted, progress, say
from nodes.topology.earth import load_earth
from nodes.topology.schema import SimulatorSource, Topology
from pipeline.earth.model import VelocityModel
from pipeline.earth.stations import Network
from pipeline.errors import InputError
from pipeline.records import END_OF_TIME_NS

if TYPE_CHECKING:
    from pipeline.processor import Processor

_log = logging.getLogger(__name__)

REFRESH_EVERY_S = 10.0
REFRESH_SHARE = 0.05
"""The most of the boss's time that goes to rewriting the result files."""
FAREWELL_S = LONGEST_WAIT_S + 1
"""How long a finished boss stays for a node that may have missed its last acknowledgement."""


async def run_boss(topology: Topology, listener: socket.socket, together: bool) -> Outcome:
    """Run until all is catalogued. The result files are written then, and also when it is cancelled.

    Where the nodes start `together` with the boss, it hears them all before it touches the store. So bad input
    leaves earlier results alone, and changed waveforms are noticed in time to start afresh.
    """
    folder = Path(topology.output)
    protect_inputs(topology)
    network, model = load_earth(topology)
    roster = Roster(network, topology.stations_name, len(topology.nodes))
    with claim_output(folder), boss_end(listener) as endpoint:
        await trio.to_thread.run_sync(_check_search, topology, network, model, abandon_on_cancel=True)
        heard = await roll_call(endpoint, topology.nodes) if together else []
        if heard and not any(feed.channels for _, hello in heard for feed in hello.feeds):
            raise InputError("picker.lowest_hz: it is above all that the channels of any node can show")
        roster.enrol(hello for _, hello in heard)
        with closing(open_store(topology, network, model, roster.hellos.values())) as store:
            _announce(store, topology, roster)
            reception = Reception(endpoint, store, topology, roster)
            reception.handle(heard)
            try:
                await _work(topology, store, reception, roster, together)
            except BaseException as error:
                if _only_cancelled(error):
                    export(folder)
                    _conclude(topology, store, reception, roster)
                    if not together:
                        name_unfinished(reception.statistics().complete_ns, roster.hellos)
                raise
            if unheard := [name for name in topology.nodes if name not in roster.hellos]:
                say(f"Finished in an earlier run, and not asked for new data in this one: {', '.join(unheard)}")
            _conclude(topology, store, reception, roster)
            return Outcome.FAULTY if store.faults() or reception.refused else Outcome.DONE


def _check_search(topology: Topology, network: Network, model: VelocityModel) -> None:
    """Raise what the cataloguer would, while the nodes are still opening their sources."""
    from pipeline.association.scales import derive_scales

    derive_scales(network, model, topology.associator)


def _only_cancelled(error: BaseException) -> bool:
    if isinstance(error, BaseExceptionGroup):
        return error.split(trio.Cancelled)[1] is None
    return isinstance(error, trio.Cancelled)


async def _work(topology: Topology, store: Store, reception: Reception, roster: Roster, together: bool) -> None:
    folder = Path(topology.output)
    network, model = store.earth()

    def make_cataloguer(resume_ns: int | None) -> "Processor":
        from pipeline.processor import Processor  # slow to import, so the nodes are greeted first

        return Processor(network, model, topology, resume_ns)

    paced = any(source.speed for node in topology.nodes.values() for source in node.sources)
    async with trio.open_nursery() as link:
        link.start_soon(reception.run)
        with progress("Cataloguing") as show_progress:
            display = Display(roster, show_progress, network.frame.local)
            async with trio.open_nursery() as chores:
                chores.start_soon(_refresh, folder, store)
                if not together:  # else the launcher watches over the nodes
                    chores.start_soon(name_stalled, lambda: reception.statistics().complete_ns, roster.hellos)
                await Cataloguing(store, make_cataloguer, reception.complete_beyond, display, paced).run()
                chores.cancel_scope.cancel()
        await trio.to_thread.run_sync(export, folder)
        with trio.move_on_after(FAREWELL_S):
            await reception.all_gone()
        link.cancel_scope.cancel()


async def _refresh(folder: Path, store: Store) -> None:
    written, pause_s = None, REFRESH_EVERY_S
    while True:
        await trio.sleep(pause_s)
        if (count := store.count_findings()) != written:
            began = trio.current_time()
            try:
                await trio.to_thread.run_sync(export, folder)
            except OSError as error:
                _log.warning("the result files could not be refreshed: %s", error)
            written, pause_s = count, max(REFRESH_EVERY_S, (trio.current_time() - began) / REFRESH_SHARE)


def _announce(store: Store, topology: Topology, roster: Roster) -> None:
    if store.catalogued_ns == END_OF_TIME_NS:
        say(f"The catalogue in {topology.output} is already complete.")
    elif store.catalogued_ns is not None:
        say(f"Resuming at {clock(store.catalogued_ns)} with {counted(store.count_events(), 'event')} stored.")
    elif span_ns := roster.span_ns:
        channels = {channel for hello in roster.hellos.values() for feed in hello.feeds for channel in feed.channels}
        size = f"{counted(len(channels), 'channel')} on {counted(len(topology.nodes), 'node')}"
        say(f"{size}, from {clock(span_ns[0])} to {clock(span_ns[1])}")
    else:
        say(f"Waiting for nodes {', '.join(topology.nodes)}")


def _conclude(topology: Topology, store: Store, reception: Reception, roster: Roster) -> None:
    if dropped := reception.statistics().dropped:
        say("Messages dropped: " + ", ".join(f"{count} {reason}" for reason, count in sorted(dropped.items())))
    if faults := store.faults():
        listed = "".join(
            f"\n  {each.part}, {counted(each.times, 'time')}: {each.cause}" for each in faults[:MOST_NAMED]
        )
        _log.warning("the catalogue may lack events, as %s failed:%s", counted(len(faults), "part"), listed)
    finished = store.catalogued_ns == END_OF_TIME_NS
    roster.name_dead(store.live_since_ns(), finished)
    say(closing_summary(store.count_events(), Path(topology.output)))
    sources = [source for node in topology.nodes.values() for source in node.sources]
    if finished and topology.simulator and all(isinstance(source, SimulatorSource) for source in sources):
        from pipeline.simulation.scoring import compare
        from pipeline.simulation.survey import Survey

        for line in compare(Survey(topology.simulator, *store.earth()).truth(), store.events()).lines():
            say(line)
