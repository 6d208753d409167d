"""The boss's actors, and how they are joined."""

from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path

import trio

from nodes.boss.cataloguing import Cataloguing
from nodes.boss.display import Display
from nodes.boss.horizon import Horizon
from nodes.boss.partner import Partner
from nodes.boss.reception import Reception
from nodes.boss.remote import RemoteCataloguer
from nodes.boss.revising import Revising
from nodes.boss.roster import Roster
from nodes.boss.upkeep import prune, refresh, relay_reviews
from nodes.boss.waiting import name_stalled
from nodes.faults import Faults
from nodes.link.messages import START_OF_TIME_NS
from nodes.link.protocol import LONGEST_WAIT_S
from nodes.link.transport import Endpoint
from nodes.printout.live import Printer
from nodes.status.board import Board
from nodes.store.catalog import Methods, Store
from nodes.store.saving import export
from nodes.supervision import keep_running
from nodes.terminal import progress
from nodes.topology.schema import RecordedSettings, Topology
from nodes.waveforms.fetcher import Fetcher
from pipeline.processor import Processor

FAREWELL_S = LONGEST_WAIT_S + 1
"""How long a finished boss stays for a node that may have missed its last acknowledgement."""
DRAIN_S = 20.0
"""How long a live boss that is told to stop may take to make its last events final."""
NAME_EVERY_S = 15.0
RECONNECT_S = 2.0
"""For the feed's subscribers to find a boss that has started again."""


class Staff:
    def __init__(
        self,
        topology: Topology,
        store: Store,
        endpoint: Endpoint,
        roster: Roster,
        window_ns: int,
        partner: Partner | None,
        nearby: bool,
    ) -> None:
        self._partner = partner
        self._topology, self._store, self._roster, self._window_ns = topology, store, roster, window_ns
        network, model = store.earth()
        store.keep_methods(Methods(topology.locator, topology.associator, topology.magnitude, topology.spectra))
        self.faults = Faults()
        self.display = Display(roster, network.frame.local, Printer(topology, store))
        horizon = _horizon(topology, store)
        make = partial(Processor, network, model, topology)
        make_front = partial(make, make=partial(RemoteCataloguer, partner)) if partner else make
        self._front = Cataloguing(store, make_front, window_ns, horizon, self.display, self.faults)
        self._revising = Revising(store, make, window_ns, self._front.turn, self.display, self.faults)
        self.reception = Reception(endpoint, store, topology, roster, horizon, self._front)
        self.reception.show_bearings = self.display.detected
        self.fetcher = Fetcher(topology, store, self.reception, nearby)
        self.board = Board(topology, store, self.reception, horizon, self.faults, self.fetcher.statistics)
        self.reception.listeners += [self.fetcher.hear, self.board.hear]
        self.display.listeners += [self.fetcher.notice, self.board.notice]

    async def run(self, together: bool) -> None:
        """Return when all is catalogued, fetched and written, which a live run never is."""
        topology, folder = self._topology, Path(self._topology.output)
        async with trio.open_nursery() as link:
            link.start_soon(self._vital, "the reception of reports", self.reception.run)
            link.start_soon(keep_running, "the status", self.board.run, self.faults)
            link.start_soon(self._vital, "the fetching of waveforms", self.fetcher.run)
            relay = partial(relay_reviews, self._store, self.display.publish, RECONNECT_S)
            link.start_soon(keep_running, "the publishing of reviews", relay, self.faults)
            if topology.boss.feed:
                link.start_soon(self._repeat, [event.id for event in self._store.last_revised()])
            async with trio.open_nursery() as chores:
                chores.start_soon(refresh, folder, self._store, topology.timely)
                if topology.timely:
                    chores.start_soon(self._vital, "the revision of events", self._revising.run)
                if topology.live:
                    pruning = partial(prune, self._store, topology.boss.keep_reports_days, self._window_ns)
                    chores.start_soon(keep_running, "the pruning of old reports", pruning, self.faults)
                    chores.start_soon(self._name_newcomers)
                    await self._catalogue_until_stopped()
                if not together:  # else the launcher watches over the nodes
                    chores.start_soon(
                        name_stalled, lambda: self.reception.statistics().complete_ns, self._roster.hellos
                    )
                with progress("Cataloguing") as self.display.show_progress:
                    await self._front.run()
                chores.cancel_scope.cancel()
            await self._revising.finish()
            async with trio.open_nursery() as ending:
                ending.start_soon(self.fetcher.finish)
                await trio.to_thread.run_sync(export, folder, self._partner.start if self._partner else None)
            with trio.move_on_after(FAREWELL_S):
                await self.reception.all_gone()
            link.cancel_scope.cancel()

    async def _vital(self, part: str, actor: Callable[[], Awaitable[None]]) -> None:
        """A live boss starts the actor again. Any other ends, as it can be run again with no loss."""
        await (keep_running(part, actor, self.faults) if self._topology.live else actor())

    async def _catalogue_until_stopped(self) -> None:
        shield = trio.CancelScope(shield=True)

        async def catalogue() -> None:
            with shield:
                await keep_running("cataloguing", self._front.run, self.faults)

        async with trio.open_nursery() as nursery:
            nursery.start_soon(catalogue)
            try:
                await trio.sleep_forever()
            finally:
                with trio.move_on_after(DRAIN_S, shield=True):
                    await self._front.drain()
                    await self._revising.finish()
                shield.cancel()

    async def _repeat(self, names: list[str]) -> None:
        """The boss before this one may have died between storing these events and publishing them."""
        try:
            await trio.sleep(RECONNECT_S)
        finally:
            self.display.publish(list(filter(None, map(self._store.event, names))))

    async def _name_newcomers(self) -> None:
        while True:
            await trio.sleep(NAME_EVERY_S)
            self._roster.name_newcomers()


def _horizon(topology: Topology, store: Store) -> Horizon:
    # A live node's last mark may have come from a wrong clock, so it has to give it again.
    stored = {name: state.complete_ns for name, state in store.nodes().items()}
    marks_ns = {
        name: START_OF_TIME_NS if node.live else stored.get(name, START_OF_TIME_NS)
        for name, node in topology.nodes.items()
    }
    speeds = [source.speed if isinstance(source, RecordedSettings) else 1.0 for source in topology.sources]
    return Horizon(marks_ns, topology.boss.wait_s if topology.timely else None, min(filter(None, speeds), default=1.0))
