"""The nodes that have said hello, and what the station file says about their channels."""

import difflib
import logging
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from msgspec.structs import replace

from nodes.link.messages import ArrayPlan, Feed, Hello, Setup
from nodes.listing import listing
from nodes.liveness import name_never_live
from nodes.topology.coverage import (
    FEWEST_STATIONS,
    Coverage,
    conflict,
    could_have,
    cover,
    name_uncalibrated,
    name_undescribed,
    name_unoriented,
    places,
    require_a_station,
    uncalibrated,
    warn_if_too_few,
)
from nodes.topology.schema import NodeSettings, Topology
from pipeline.earth.model import VelocityModel
from pipeline.earth.response import Calibration, Response
from pipeline.earth.stations import Network
from pipeline.errors import InputError
from pipeline.records import ChannelId, Report

_log = logging.getLogger(__name__)


class Roster:
    def __init__(
        self,
        network: Network,
        stations_file: str,
        node_count: int,
        topology: Topology | None = None,
        model: VelocityModel | None = None,
    ) -> None:
        self.hellos: dict[str, Hello] = {}
        self._network, self._stations_file, self._node_count = network, stations_file, node_count
        self._named: set[str] = set()
        self._too_few = False
        self._met: set[ChannelId] = set()
        self._newcomers: list[Feed] = []
        self._topology, self._model = topology, model or VelocityModel()
        self._plan({})  # a live array can be refused before any node is heard

    def _plan(self, feeds: Mapping[str, Sequence[Feed]]) -> dict[str, list[ArrayPlan]]:
        if not (self._topology and self._topology.arrays):
            return {}
        from nodes.topology.arrays import plan_arrays

        return plan_arrays(self._topology, self._network, self._model, feeds)

    def conflict(self, hellos: Iterable[Hello]) -> str | None:
        """Why these nodes may not join those that are here."""
        feeds = {each.node: each.feeds for each in (*self.hellos.values(), *hellos)}
        try:
            self._plan(feeds)
        except InputError as error:
            return conflict(feeds) or str(error)
        return conflict(feeds)

    def enrol(self, hellos: Iterable[Hello]) -> None:
        """Name what is left out, once. Raises `InputError` for a conflict, or if no node has a usable station."""
        new = [hello for hello in hellos if hello.node not in self.hellos]
        if not new:
            return
        if reason := self.conflict(new):
            raise InputError(reason)
        self.hellos.update((hello.node, hello) for hello in new)
        coverage = cover(self._network, (feed for hello in self.hellos.values() for feed in hello.feeds))
        whole = len(self.hellos) == self._node_count and all(each.inputs != Hello.LIVE for each in self.hellos.values())
        if whole:
            require_a_station(coverage, self._network, self._stations_file)
        self._name_strays(coverage)
        news = cover(self._network, (feed for hello in new for feed in hello.feeds))
        name_undescribed(news.undescribed, self._stations_file)
        name_unoriented(self._network, (feed for hello in new for feed in hello.feeds))
        if whole:
            self._too_few = len(coverage.heard) < FEWEST_STATIONS
            warn_if_too_few(len(coverage.heard))
            name_uncalibrated(self._network, [feed for hello in self.hellos.values() for feed in hello.feeds])

    def meet(self, reports: Iterable[Report]) -> None:
        """A live node's channels are known only by what it reports."""
        for report in reports:
            if report.channel not in self._met:
                self._met.add(report.channel)
                self._newcomers.append(Feed((report.channel,), (report.time_ns, report.time_ns + 1)))

    def name_newcomers(self) -> None:
        """Name what the station file lacks for the channels that were met since the last call."""
        feeds, self._newcomers = self._newcomers, []
        coverage = cover(self._network, feeds)
        self._name_strays(coverage)
        name_undescribed(coverage.undescribed, self._stations_file)
        if which := uncalibrated(self._network, feeds, whole=len(feeds) == len(self._met)):
            _log.warning("channels without a response: %s", which)

    def setup(self, hello: Hello, store_id: str, topology: Topology) -> Setup:
        node = topology.nodes[hello.node]
        network, cutouts = self._share(node) if node.live else None, topology.waveforms.keep == "events"
        arrays = tuple(self._plan({each.node: each.feeds for each in self.hellos.values()}).get(hello.node, ()))
        return Setup(
            store_id, topology.picker, self.dips_deg(hello), self.calibrations(hello), network, cutouts, arrays
        )

    def _share(self, node: NodeSettings) -> Network:
        """The stations that a node's globs can name, without the digitisers' filters, which no worker needs."""

        def bare(response: Response | None) -> Response | None:
            return response and replace(response, digital=b"")

        stations = tuple(
            replace(each, components=tuple(replace(part, response=bare(part.response)) for part in each.components))
            for each in self._network.stations
            if could_have(node.sources, each)
        )
        return Network(self._network.frame, stations, instruments=self._network.instruments)

    def name_dead(self, live_since_ns: Mapping[ChannelId, int | None], finished: bool = True) -> None:
        """Name the channels that were never live, and say so if that left too few stations."""
        name_never_live(live_since_ns)
        if finished and not self._too_few:
            live = {self._network.find(each, since) for each, since in live_since_ns.items() if since is not None}
            warn_if_too_few(len(live - {None}), "live data")

    def dips_deg(self, hello: Hello) -> tuple[tuple[ChannelId, float], ...]:
        dips = {}
        for feed in hello.feeds:
            for channel in feed.channels:
                for index, time_ns in places(self._network, channel, feed):
                    component = self._network.stations[index].component(channel, time_ns)
                    if component and component.dip_deg is not None:
                        dips[channel] = component.dip_deg
        return tuple(sorted(dips.items()))

    def calibrations(self, hello: Hello) -> tuple[tuple[ChannelId, tuple[Calibration, ...]], ...]:
        found = {each: self._network.calibrations(each, feed.span_ns) for feed in hello.feeds for each in feed.channels}
        return tuple((channel, found[channel]) for channel in sorted(found) if found[channel])

    @property
    def span_ns(self) -> tuple[int, int] | None:
        spans = [feed.span_ns for hello in self.hellos.values() for feed in hello.feeds if feed.span_ns]
        return (min(start for start, _ in spans), max(end for _, end in spans)) if spans else None

    def _name_strays(self, coverage: Coverage) -> None:
        listed, unheard = {station.name for station in self._network.stations}, defaultdict(list)
        for index, station in enumerate(self._network.stations):
            if index not in coverage.heard:
                unheard[station.code.upper()].append(station.name)
        for sensor in coverage.strays:
            several = not listed.isdisjoint((sensor.station_name, sensor.station))
            name = f"sensor {sensor}?" if several else f"station {sensor.station_name}"
            if name not in self._named and not self._network.is_unplaced(sensor):
                self._named.add(name)
                codes = difflib.get_close_matches(sensor.station.upper(), unheard, cutoff=0.7)
                hint = f"; similar names there: {listing(n for code in codes for n in unheard[code])}" if codes else ""
                if several:
                    hint = "; its station has several positions there, and none lists it at this time"
                _log.warning("%s has no coordinates in %s and is left out%s", name, self._stations_file, hint)
