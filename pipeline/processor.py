"""All that the boss does with reports: associate and locate, then size.

An event is sized once the window after its own is final, for its coda and its neighbours lie there.
"""

from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from operator import attrgetter
from typing import Any, Protocol, TypeVar

from msgspec.structs import astuple, replace

from pipeline.association.distant import DistantVote
from pipeline.association.kinds import AnyCataloguer, make_cataloguer
from pipeline.association.settings import AssociatorSettings
from pipeline.earth.model import VelocityModel
from pipeline.earth.stations import Network
from pipeline.location.settings import LocatorSettings
from pipeline.picking.settings import PickerSettings
from pipeline.records import END_OF_TIME_NS, ChannelId, Event, Findings, Measurement, Onset, Origin, Report, Summary
from pipeline.sizes import Size
from pipeline.source.magnitude_settings import MagnitudeSettings
from pipeline.source.memo import Memo
from pipeline.source.observations import Observations
from pipeline.source.sizing import GainCheck, size_event
from pipeline.source.spectrum_settings import SpectrumSettings

EARLY_LAPSES, EARLY_SHARE = 2, 0.75
"""A preliminary event is sized once this share of its channels is summarised to so many times its last travel time."""
RETOLD = 1
"""Windows before a resumption that are found again, as their events mix with the next one's."""

Kind = TypeVar("Kind", Summary, Measurement)
_start, _end, _time = attrgetter("start_ns"), attrgetter("end_ns"), attrgetter("time_ns")
_time_and_channel = attrgetter("time_ns", "channel")


class Methods(Protocol):
    """The settings that a topology holds."""

    @property
    def picker(self) -> PickerSettings: ...
    @property
    def associator(self) -> AssociatorSettings: ...
    @property
    def locator(self) -> LocatorSettings: ...
    @property
    def magnitude(self) -> MagnitudeSettings: ...
    @property
    def spectra(self) -> SpectrumSettings: ...


class Processor:
    """Has the methods of a `Cataloguer`, and its promise: the findings depend on the reports alone."""

    def __init__(
        self,
        network: Network,
        model: VelocityModel,
        methods: Methods,
        resume_ns: int | None = None,
        make: Callable[..., AnyCataloguer] = make_cataloguer,
    ) -> None:
        self._network, self._model, self._methods = network, model, methods
        self._cataloguer = make(
            network, model, methods.associator, methods.locator, resume_ns, RETOLD, methods.picker.kind
        )
        self.window_ns = self._cataloguer.window_ns
        self._distant = methods.picker.distant and DistantVote(network, methods.picker.distant, self.window_ns)
        self.memory_ns = max(self._cataloguer.memory_ns, self._distant.memory_ns if self._distant else 0)
        self._told_ns = -END_OF_TIME_NS if resume_ns is None else resume_ns
        self._check_gain = GainCheck()
        self._recent: list[Findings] = []  # the last that was told, and those that wait
        self._summaries: dict[ChannelId, list[Summary]] = defaultdict(list)
        self._measurements: dict[ChannelId, list[Measurement]] = defaultdict(list)
        self._memo = Memo()
        self._early_sizes: dict[frozenset[int], Size] = {}  # by the times of the picks

    def add(self, reports: Iterable[Report]) -> None:
        reports = list(reports)
        if self._distant:
            self._distant.add(reports)
        if self._cataloguer.add(reports):  # what waits for its size can still take them in
            self._cataloguer.resume_at(self._told_ns)
            self._recent = []
        for report in reports:
            if isinstance(report, Summary):
                _file(self._summaries[report.channel], report, _start)
            elif isinstance(report, Measurement):
                _file(self._measurements[report.channel.sensor], report, _time_and_channel)

    def advance(self, complete_ns: int) -> Iterator[Findings]:
        try:
            for findings in self._cataloguer.advance(complete_ns):
                self._recent.append(findings)
                yield from self._tell(findings.end_ns)
        except Exception:
            yield from self._tell(END_OF_TIME_NS)  # a bad window must not take the one before it along
            raise
        yield from self._tell(self._cataloguer.final_ns(complete_ns))

    def settled_ns(self, complete_ns: int) -> int:
        return self._cataloguer.settled_ns(complete_ns)

    def preview(self, now_ns: int, hints: Iterable[Onset] = ()) -> list[Event]:
        """The events that are not final yet. Those whose waves have been summarised get a first size."""
        waiting = [event for each in self._recent if each.end_ns > self._told_ns for event in each.events]
        events, sizes = [*waiting, *self._cataloguer.preview(now_ns, hints)], {}
        origins = sorted((event.origin for event in events), key=_time)
        for origin in filter(self._is_summarised, origins):
            key, start_ns, end_ns = _picked(origin), origin.time_ns - self.window_ns, origin.time_ns + self.window_ns
            sizes[key] = self._early_sizes.get(key) or self._sizes([origin], origins, start_ns, end_ns)[0]
        self._early_sizes = sizes
        return [replace(each, size=sizes.get(_picked(each.origin))) for each in events]

    def _is_summarised(self, origin: Origin) -> bool:
        """Whether most of its stations have summaries up to some time after its last arrival."""
        picks = [each.pick for each in origin.arrivals]
        until_ns = origin.time_ns + EARLY_LAPSES * (max(map(_time, picks)) - origin.time_ns)
        passed = [(own := self._summaries.get(each.channel)) and own[-1].end_ns > until_ns for each in picks]
        return sum(map(bool, passed)) > EARLY_SHARE * len(picks)

    def _tell(self, final_ns: int) -> Iterator[Findings]:
        for findings in list(self._recent):
            start_ns, end_ns = findings.start_ns - self.window_ns, findings.end_ns + self.window_ns
            if findings.end_ns <= self._told_ns or end_ns > final_ns:
                continue
            self._forget(start_ns)
            origins = [event.origin for each in self._recent if each.start_ns < end_ns for event in each.events]
            origins.sort(key=_time)
            sizes = self._sizes([event.origin for event in findings.events], origins, start_ns, end_ns)
            events = [replace(event, size=self._check_gain(sizes[i])) for i, event in enumerate(findings.events)]
            self._told_ns = findings.end_ns
            told = replace(findings, events=tuple(events))
            yield self._distant.amend(told, self._recent) if self._distant else told

    def _sizes(self, origins: list[Origin], all_origins: list[Origin], start_ns: int, end_ns: int) -> list[Size]:
        if not origins:
            return []
        self._memo.age()
        summaries, measured = _until(self._summaries, end_ns, _start), _until(self._measurements, end_ns, _time)
        seen = [
            Observations(
                origin=origin,
                others=[each for each in all_origins if each is not origin],
                network=self._network,
                model=self._model,
                start_ns=start_ns,
                end_ns=end_ns,
                summaries=summaries,
                measurements=measured,
                memo=self._memo,
            )
            for origin in origins
        ]
        return [size_event(each, self._methods.magnitude, self._methods.spectra) for each in seen]

    def _forget(self, before_ns: int) -> None:
        self._recent = [each for each in self._recent if each.end_ns > before_ns]
        for summaries in self._summaries.values():
            del summaries[: bisect_left(summaries, before_ns + 1, key=_end)]
        for measurements in self._measurements.values():
            del measurements[: bisect_left(measurements, before_ns, key=_time)]


def _file(reports: list[Kind], report: Kind, key: Callable[[Kind], Any]) -> None:
    if reports and key(report) < key(reports[-1]):
        insort(reports, report, key=key)
    else:
        reports.append(report)


def _picked(origin: Origin) -> frozenset[int]:
    return frozenset(each.pick.time_ns for each in origin.arrivals)


def _until(
    reports: dict[ChannelId, list[Kind]], end_ns: int, key: Callable[[Kind], int]
) -> dict[ChannelId, list[Kind]]:
    """In the order of the codes, whichever came first."""
    cut = {
        channel: reports[channel][: bisect_left(reports[channel], end_ns, key=key)]
        for channel in sorted(reports, key=astuple)
    }
    return {channel: own for channel, own in cut.items() if own}


def size_from_picks(event: Event, network: Network, model: VelocityModel, methods: Methods) -> Event:
    """With no waveforms behind it, an event gets mechanisms from its polarities, and reasons for the rest."""
    seen = Observations.of_picks(event.origin, network, model)
    return replace(event, size=size_event(seen, methods.magnitude, methods.spectra))
