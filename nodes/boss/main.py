"""The boss's life, from its port to its closing summary."""

import logging
import math
import socket
from contextlib import closing
from pathlib import Path

import trio

from nodes.boss.feed import publishing
from nodes.boss.partner import Partner
from nodes.boss.reception import roll_call
from nodes.boss.recipe import open_store
from nodes.boss.roster import Roster
from nodes.boss.staff import Staff
from nodes.boss.waiting import name_unfinished
from nodes.console.escort import keep_console
from nodes.faults import MOST_NAMED
from nodes.headlines import closing_summary
from nodes.link.address import parse_address
from nodes.link.keys import boss_keys
from nodes.link.transport import boss_end
from nodes.outcome import Outcome
from nodes.store.catalog import Store
from nodes.store.folder import claim_output, protect_inputs
from nodes.store.saving import export
from nodes.terminal import clock, counted, say
from nodes.topology.earth import load_earth
from nodes.topology.schema import SimulatorSource, Topology
from pipeline.association.scales import derive_scales
from pipeline.earth.model import VelocityModel
from pipeline.earth.stations import Network
from pipeline.errors import InputError
from pipeline.records import END_OF_TIME_NS

_log = logging.getLogger(__name__)

LIVE_ROLL_CALL_S = 10.0
"""A live run must not wait for a node that keeps crashing."""


async def run_boss(
    topology: Topology,
    listener: socket.socket,
    together: bool,
    web: socket.socket | None = None,
    partner: Partner | None = None,
) -> Outcome:
    """Run until all is catalogued. The result files are written then, and also when it is cancelled.

    Where the nodes start `together` with the boss, it hears them all before it touches the store. So bad input
    leaves earlier results alone, and changed waveforms are noticed in time to start afresh. The console is
    served on `web` once there is a store.
    """
    folder = Path(topology.output)
    protect_inputs(topology)
    network, model = load_earth(topology)
    roster = Roster(network, topology.stations_name, len(topology.nodes), topology, model)
    keys = boss_keys(topology)
    if keys and together and (unlisted := [name for name in topology.nodes if name not in keys.nodes().values()]):
        raise InputError(f"{keys.folder / 'nodes'}: has no public key for node {unlisted[0]}; `asp keys` makes one")
    with (
        claim_output(folder),
        boss_end(listener, keys) as endpoint,
        publishing(topology, keys, network.frame.local) as feed,
    ):
        await trio.to_thread.run_sync(_window_ns, topology, network, model, abandon_on_cancel=True)
        patience_s = LIVE_ROLL_CALL_S if topology.live else math.inf
        heard = await roll_call(endpoint, topology.nodes, patience_s) if together else []
        if heard and not topology.live and not any(each.channels for _, hello in heard for each in hello.feeds):
            raise InputError("picker.lowest_hz: it is above all that the channels of any node can show")
        roster.enrol(hello for _, hello in heard)
        with closing(open_store(topology, network, model, roster.hellos.values())) as store:
            if nearby := together and topology.on_files:  # the nodes can then read again what a power cut may take
                store.relax()
            _announce(store, topology, roster)
            staff = Staff(topology, store, endpoint, roster, _window_ns(topology, *store.earth()), partner, nearby)
            staff.display.listeners.append(feed.publish)
            staff.reception.handle(heard)
            try:
                async with trio.open_nursery() as nursery:
                    if web and topology.boss.web:
                        nursery.start_soon(keep_console, folder, web, parse_address(topology.boss.web).host)
                    await staff.run(together)
                    nursery.cancel_scope.cancel()
            except BaseException as error:
                if _only_cancelled(error):
                    export(folder)
                    _conclude(topology, store, staff, roster)
                    if not (together or topology.timely):
                        name_unfinished(staff.reception.statistics().complete_ns, roster.hellos)
                raise
            if unheard := [name for name in topology.nodes if name not in roster.hellos]:
                say(f"Finished in an earlier run, and not asked for new data in this one: {', '.join(unheard)}")
            _conclude(topology, store, staff, roster)
            return Outcome.FAULTY if store.faults() or staff.reception.refused else Outcome.DONE


def _window_ns(topology: Topology, network: Network, model: VelocityModel) -> int:
    """Raises what the cataloguer would, and can do so while the nodes are still opening their sources."""
    return derive_scales(network, model, topology.associator).window_ns


def _only_cancelled(error: BaseException) -> bool:
    if isinstance(error, BaseExceptionGroup):
        return error.split(trio.Cancelled)[1] is None
    return isinstance(error, trio.Cancelled)


def _announce(store: Store, topology: Topology, roster: Roster) -> None:
    if store.catalogued_ns == END_OF_TIME_NS:
        say(f"All events in {topology.output} are catalogued; bringing the cut-outs and files up to date.")
    elif store.catalogued_ns is not None:
        say(f"Resuming at {clock(store.catalogued_ns)} with {counted(store.count_events(), 'event')} stored.")
    elif topology.live:
        say(f"Listening to {counted(len(topology.nodes), 'node')}. `asp status {topology.output}` shows how they do.")
    elif span_ns := roster.span_ns:
        channels = {channel for hello in roster.hellos.values() for feed in hello.feeds for channel in feed.channels}
        size = f"{counted(len(channels), 'channel')} on {counted(len(topology.nodes), 'node')}"
        say(f"{size}, from {clock(span_ns[0])} to {clock(span_ns[1])}")
    else:
        say(f"Waiting for nodes {', '.join(topology.nodes)}")


def _conclude(topology: Topology, store: Store, staff: Staff, roster: Roster) -> None:
    if dropped := staff.reception.statistics().dropped:
        say("Messages dropped: " + ", ".join(f"{count} {reason}" for reason, count in sorted(dropped.items())))
    if faults := store.faults():
        listed = "".join(
            f"\n  {each.part}, {counted(each.times, 'time')}: {each.cause}" for each in faults[:MOST_NAMED]
        )
        _log.warning("the catalogue may lack events, as %s failed:%s", counted(len(faults), "part"), listed)
    finished = store.catalogued_ns == END_OF_TIME_NS
    roster.name_dead(store.live_since_ns(), finished)
    if topology.arrays:
        say(f"{counted(store.count_bearings(), 'array detection')}, in detections.csv")
    say(closing_summary(store.count_events(), Path(topology.output)))
    if finished and topology.simulator and all(isinstance(source, SimulatorSource) for source in topology.sources):
        from pipeline.simulation.scoring import compare
        from pipeline.simulation.survey import Survey

        for line in compare(Survey(topology.simulator, *store.earth()).truth(), store.events()).lines():
            say(line)
