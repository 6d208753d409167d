"""The associator that the settings ask for."""

from collections.abc import Iterable, Iterator
from typing import Protocol

from pipeline.association.catalog import Cataloguer
from pipeline.association.settings import AssociatorSettings
from pipeline.association.window import WindowCataloguer
from pipeline.earth.model import VelocityModel
from pipeline.earth.stations import Network
from pipeline.location.settings import LocatorSettings
from pipeline.records import Event, Findings, Onset, Report


class AnyCataloguer(Protocol):
    """See `Cataloguer`."""

    window_ns: int
    memory_ns: int

    def resume_at(self, resume_ns: int) -> None: ...
    def add(self, reports: Iterable[Report]) -> bool: ...
    def advance(self, complete_ns: int) -> Iterator[Findings]: ...
    def final_ns(self, complete_ns: int) -> int: ...
    def settled_ns(self, complete_ns: int) -> int: ...
    def preview(self, now_ns: int, hints: Iterable[Onset] = ()) -> list[Event]: ...


def make_cataloguer(
    network: Network,
    model: VelocityModel,
    associator: AssociatorSettings,
    locator: LocatorSettings,
    resume_ns: int | None = None,
    retell: int = 0,
    picker_kind: str = "",
) -> AnyCataloguer:
    """`picker_kind` is that of the onsets, if one of our pickers made them."""
    if associator.kind == "window":
        return WindowCataloguer(network, model, associator, locator, resume_ns, retell, picker_kind)
    return Cataloguer(network, model, associator, locator, resume_ns, retell)
