"""What is printed: a located event, or a trigger that was counted as one but not located."""

from functools import cached_property

from msgspec import Struct

from nodes.formats.times import time_name
from nodes.topology.printout import PrintoutSettings
from pipeline.earth.model import VelocityModel
from pipeline.earth.stations import Network
from pipeline.records import Disturbance, Event, Origin, Pick
from pipeline.sizes import Spectra

Finding = Event | Disturbance


def time_of(finding: Finding) -> int:
    """What the store orders by."""
    return finding.origin.time_ns if isinstance(finding, Event) else finding.time_ns


def name_of(finding: Finding) -> str:
    return finding.id if isinstance(finding, Event) else time_name(finding.time_ns)


def picks_of(finding: Finding) -> list[Pick]:
    picks = [each.pick for each in finding.origin.arrivals] if isinstance(finding, Event) else finding.picks
    return sorted(picks, key=lambda each: (each.time_ns, each.channel))


class Subject(Struct, frozen=True, dict=True):
    finding: Finding
    network: Network
    model: VelocityModel
    settings: PrintoutSettings

    @property
    def name(self) -> str:
        return name_of(self.finding)

    @cached_property
    def picks(self) -> list[Pick]:
        return picks_of(self.finding)

    @cached_property
    def first(self) -> Pick:
        """The earliest P, if there is any."""
        return next((each for each in self.picks if each.phase == "P"), self.picks[0])

    @cached_property
    def measured(self) -> bool:
        """Whether the picks are the 1981 WORKER's."""
        return any(pick.worker for pick in self.picks)

    @property
    def origin(self) -> Origin | None:
        return self.finding.origin if isinstance(self.finding, Event) else None

    @property
    def reason(self) -> str:
        """Why it has no origin."""
        return "" if isinstance(self.finding, Event) else self.finding.reason

    @property
    def spectra(self) -> Spectra | None:
        """The catalogue's own."""
        return self.finding.size.spectra if isinstance(self.finding, Event) and self.finding.size else None
