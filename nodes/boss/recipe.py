"""Whether a run may go on with the store that it finds, or must start a new one."""

import hashlib
import logging
from collections.abc import Iterable
from contextlib import closing
from functools import cache
from pathlib import Path

from msgspec import Struct
from msgspec.structs import fields, replace

import pipeline
from nodes.formats.results import ARRAY_FILES
from nodes.link.messages import Hello, pack
from nodes.store.catalog import ARRAY_MODEL, ARRAYS, STORE_NAME, Store
from nodes.store.folder import set_aside, set_aside_foreign
from nodes.topology.arrays import array_model
from nodes.topology.schema import Topology
from pipeline.earth.frame import Frame
from pipeline.earth.model import VelocityModel
from pipeline.earth.stations import Network
from pipeline.records import END_OF_TIME_NS

_log = logging.getLogger(__name__)

_METHODS = "methods"


def open_store(topology: Topology, network: Network, model: VelocityModel, hellos: Iterable[Hello]) -> Store:
    """The store to resume, or a new one with the old set aside. `hellos` are those heard so far.

    A live catalogue cannot be made again, so it goes on through any change of settings.
    """
    folder = Path(topology.output)
    recipe = _recipe(topology, network, model)
    with closing(Store(folder / STORE_NAME)) as found:
        begun = bool(found.id)
        standing = found.live and topology.live
        if begun and found.live != topology.live and found.recipe:
            obstacle: str | None = f"was made from {'live' if found.live else 'recorded'} data"
        else:
            obstacle = _obstacle(found, recipe, list(hellos)) if begun and not standing else None
    if obstacle:
        set_aside(folder, f"the catalogue in {folder} {obstacle}")
    elif not begun:
        set_aside_foreign(folder)
        set_aside_foreign(folder, ARRAY_FILES if topology.arrays else ())
    store = Store(folder / STORE_NAME)
    if not store.id:
        store.begin(network, model, recipe, topology.locator, topology.live)
    elif standing:
        if changed := _changed(store.recipe, recipe):
            _log.info("the catalogue in %s goes on with other %s; earlier events stay", folder, " and ".join(changed))
        if store.recipe != recipe:
            store.begin(_in_frame(network, store.earth()[0].frame), model, recipe, topology.locator, live=True)
    elif not begun_by_this_version(store):
        _log.warning("another version of ASP began the catalogue in %s; this one goes on with it", folder)
    return store


def _recipe(topology: Topology, network: Network, model: VelocityModel) -> dict[str, str]:
    """A digest of each thing that shapes the results. Each node vouches for its own waveforms."""
    weights = Path(topology.picker.weights or "")
    parts = {
        "stations": network,
        "velocities": model,
        "picker settings": (_chosen(topology.picker), weights.read_bytes() if weights.is_file() else None),
        "associator settings": _chosen(topology.associator),
        "locator settings": _chosen(topology.locator),
        "magnitude settings": _chosen(topology.magnitude),
        "spectra settings": _chosen(topology.spectra),
        "simulator settings": _chosen(topology.simulator),
        "nodes": sorted(topology.nodes),
    }
    if topology.arrays:
        parts[ARRAYS] = {name: _chosen(each) for name, each in sorted(topology.arrays.items())}
        if array_model(topology, model):
            parts[ARRAY_MODEL] = True
    return {name: hashlib.sha256(pack(part)).hexdigest() for name, part in parts.items()} | {_METHODS: methods_digest()}


def begun_by_this_version(store: Store) -> bool:
    return store.recipe.get(_METHODS) == methods_digest()


@cache
def methods_digest() -> str:
    """Of the code itself, since an install from git changes without a new version number."""
    code = [path.read_bytes() for path in sorted(Path(pipeline.__file__).parent.rglob("*.py"))]
    return hashlib.sha256(pack(code)).hexdigest()


def _chosen(settings: object) -> object:
    """Without the keys that are at their defaults, so that an upgrade which adds one changes no digest."""
    if not isinstance(settings, Struct):
        return settings
    values = ((field, getattr(settings, field.name)) for field in fields(settings))
    return {
        field.name: _chosen(value)
        for field, value in values
        if value != (field.default_factory() if callable(field.default_factory) else field.default)
    }


def _changed(old: dict[str, str], new: dict[str, str]) -> list[str]:
    return [name for name in new | old if old.get(name) != new.get(name) and name != _METHODS]


def _in_frame(network: Network, frame: Frame) -> Network:
    """A new station moves the centre of the map, but the events so far have their x and y on the old one."""
    if frame == network.frame or frame.local or network.frame.local:
        return network
    places = [frame.to_km(*network.frame.to_degrees(each.x_km, each.y_km)) for each in network.stations]
    stations = tuple(replace(each, x_km=x, y_km=y) for each, (x, y) in zip(network.stations, places, strict=True))
    return replace(network, frame=frame, stations=stations)


def _obstacle(store: Store, recipe: dict[str, str], hellos: list[Hello]) -> str | None:
    old, nodes = store.recipe, store.nodes()
    if not old:
        return "was not made from waveforms"
    changed = _changed(old, recipe)
    if any(hello.node in nodes and nodes[hello.node].inputs != hello.inputs for hello in hellos):
        changed.insert(0, "waveforms")
    if changed:
        return "was made with other " + " and ".join(changed)
    # Whoever upgrades and runs a finished job again wants the new results. An unfinished one may hold months of work.
    if store.catalogued_ns == END_OF_TIME_NS and not begun_by_this_version(store):
        return "was made by another version of ASP"
    if hellos and store.catalogued_ns == END_OF_TIME_NS and store.faults():
        return "was made by a run in which parts failed"
    return None
