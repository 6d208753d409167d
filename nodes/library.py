"""ASP for Python programs: the functions that `nodes` makes public."""

import os
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import obspy
import trio

from nodes.boss.cataloguing import Cataloguing
from nodes.boss.horizon import Horizon
from nodes.boss.roster import Roster
from nodes.faults import Faults
from nodes.formats import model as model_files
from nodes.formats import stations as station_files
from nodes.formats.sites import assemble
from nodes.formats.stationxml import inventory_sites
from nodes.link.messages import Batch, Feed, Hello
from nodes.node.reading import read_reports
from nodes.pickers import picker_factory
from nodes.sources.pickable import pickable
from nodes.sources.traces import Traces
from nodes.store.catalog import STORE_NAME, Store
from nodes.store.saving import export
from nodes.topology.loading import with_overrides
from nodes.topology.schema import Topology
from pipeline.earth.model import VelocityModel
from pipeline.earth.stations import Network
from pipeline.errors import InputError
from pipeline.picking.picker import Picker
from pipeline.processor import Processor
from pipeline.records import END_OF_TIME_NS, Event, Report

_INVENTORY = "the inventory"  # where messages name a file
_METHODS = ("picker", "associator", "locator", "magnitude", "spectra", "preset")


def read_stations(path: str | os.PathLike[str]) -> Network:
    """A StationXML or CSV file. Raises `InputError`."""
    return station_files.read_stations(Path(path))


def read_model(path: str | os.PathLike[str]) -> VelocityModel:
    """A velocity model CSV. Raises `InputError`."""
    return model_files.read_model(Path(path))


def process(
    stream: Any,
    inventory: Any,
    model: VelocityModel | None = None,
    *,
    settings: Sequence[str] = (),
    picker: Callable[[float, int], Picker] | None = None,
) -> Any:
    """The ObsPy Catalog that `asp process` would make of an ObsPy Stream and Inventory. Blocks; raises `InputError`.

    `settings` are as for `--set`, such as "picker.threshold=4". `picker` makes a picker of your own for each sensor,
    from the sample rate and the index of the first sample. Parts that are left out or fail are logged as warnings.
    """
    topology = _topology([settings] if isinstance(settings, str) else settings)
    if picker and topology.associator.window.min_strength is None:  # its strengths have a scale of their own
        topology = with_overrides(topology, ["associator.window.min_strength=0"])
    if not isinstance(model, VelocityModel | None):
        raise TypeError(f"model must come from read_model, and not be a {type(model).__name__}")
    model = model or VelocityModel()
    network = assemble(Path(_INVENTORY), inventory_sites(Path(_INVENTORY), inventory))
    (source,) = [Traces(stream)] if picker else pickable(topology.picker, [Traces(stream)])
    hello, roster = Hello("", "", (Feed.of(source),)), Roster(network, _INVENTORY, 1)
    roster.enrol([hello])
    make_picker = picker or picker_factory(topology.picker)
    make_cataloguer = partial(Processor, network, model, topology)
    window_ns = make_cataloguer().window_ns  # refuses what cannot be searched before the picking, not after it

    # Through a store, as in any run: it orders the reports, names the events and keeps the memory bounded.
    with TemporaryDirectory(prefix="asp-") as scratch, closing(Store(Path(scratch, STORE_NAME))) as store:

        def deliver(reports: list[Report], complete_ns: int) -> None:
            store.add_batches([(hello.node, Batch(0, complete_ns, tuple(reports)))])

        store.begin(network, model, {}, topology.locator)
        read_reports(
            source, make_picker, deliver, dict(roster.dips_deg(hello)), calibrations=dict(roster.calibrations(hello))
        )
        roster.name_dead(store.live_since_ns())
        all_stored = Horizon({hello.node: END_OF_TIME_NS})
        trio.run(Cataloguing(store, make_cataloguer, window_ns, all_stored, _Nobody(), Faults()).run)
        export(Path(scratch))
        with Path(scratch, "catalog.xml").open("rb") as file:
            return obspy.read_events(file, format="QUAKEML")


def _topology(settings: Sequence[str]) -> Topology:
    for setting in settings:
        if setting.partition("=")[0].partition(".")[0].strip() not in _METHODS:
            raise InputError(f"settings: {setting!r} is no key of {', '.join(_METHODS)}")
    return with_overrides(Topology(), settings)


class _Nobody:
    def found(self, events: list[Event]) -> None: ...
    def reached(self, time_ns: int) -> None: ...
