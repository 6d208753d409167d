"""`asp invert`, from its input to its last line."""

import json
import logging
import math
import shlex
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from statistics import median

from msgspec.structs import replace

from nodes.database import claim
from nodes.formats.stations import write_stations_csv
from nodes.inversion import relocation, results
from nodes.inversion.events import Grouped, from_file, from_store
from nodes.inversion.plot import draw
from nodes.listing import listing
from nodes.store.catalog import STORE_NAME, Store
from nodes.store.folder import ALL_RESULTS, claim_output, protect_inputs, set_aside
from nodes.store.handover import reading
from nodes.store.saving import export, save_catalog
from nodes.terminal import counted, say
from nodes.topology.schema import Topology
from pipeline.errors import InputError
from pipeline.inversion.joint import WELL_RESOLVED, Inversion, TooFew, invert
from pipeline.inversion.master import from_master
from pipeline.processor import size_from_picks
from pipeline.records import Event, Origin

log = logging.getLogger(__name__)


def run(path: Path, topology: Topology, velocities: bool, master: str | None, at: str | None, relocate: bool) -> None:
    out, folder = Path(topology.output), path if path.is_dir() else path.parent if path.name == STORE_NAME else None
    in_place = bool(folder and folder.exists() and out.exists() and out.samefile(folder))
    # A HYPO71 deck brings its own stations, and the corrections go with their common level.
    files = (*results.FILES, *[results.STATIONS] * (topology.stations is None and not folder))
    _check(path, topology, folder, in_place, relocate)
    with ExitStack() as stack:
        if folder and relocate and folder.is_dir():
            stack.enter_context(claim(folder, f"{folder} is in use by a run; stop that one before --relocate"))
        store = stack.enter_context(reading(folder)) if folder else None
        if store and relocate:
            relocation.check_finished(store)
        given, stored = from_store(store, topology) if store else (from_file(path, topology), {})
        if given.settings.kind != "default":
            log.warning("locator.kind: %s knows no layers, so the default locator is used", given.settings.kind)
            given = replace(given, settings=replace(given.settings, kind="default"))
        before = dict(given.origins(given.network, given.model, list(given.picks)))
        found = _learn(given, before, velocities) if master is None else _from_master(given, before, master, at)
        after = dict(given.origins(found.network, found.model))
        if store:
            revised = relocation.moved(store, stored, after, found)
            # The copy has no automatic solutions for an undo to go back to.
            events = [replace(event, reviewed=False) for event, _ in revised]
        else:
            unsized = (Event(id=name, origin=origin) for name, origin in after.items())
            events = [size_from_picks(event, found.network, found.model, topology) for event in unsized]
        _make_room(out, files, catalogue=not in_place)
        if not in_place:
            save_catalog(out, found.network, found.model, events, locator=given.settings)
        results.write_tables(out, given.model, found, velocities)
        draw(out / results.PLOT, given.model, found, list(before.values()), list(after.values()))
        if folder and relocate:
            with closing(Store(folder / STORE_NAME)) as target:
                how = "velocities and station corrections" if velocities else "station corrections"
                relocation.relocate(target, given, revised, found, f"relocated by asp invert, with new {how}")
            export(folder)
    if results.STATIONS in files:
        write_stations_csv(found.network, out / results.STATIONS)
    _conclude(given, found, before, after, velocities)
    _say_how_to_use(out, files)
    if relocate:
        say(f"{counted(len(after), 'event')} in {folder} now {'has' if len(after) == 1 else 'have'} a new revision.")


def _check(path: Path, topology: Topology, folder: Path | None, in_place: bool, relocate: bool) -> None:
    if relocate and not folder:
        raise InputError(f"{path}: --relocate needs a catalogue: the output folder of a run, or its {STORE_NAME}")
    if in_place and not relocate:
        raise InputError(f"{folder}: holds the catalogue; choose another --out, or add --relocate to revise it")
    protect_inputs(topology, *([] if folder else [path]))
    outputs = [each for name in results.FILES if (each := Path(topology.output, name)).exists()]
    for given in filter(None, (str(path), topology.stations, topology.model, topology.station_corrections)):
        if Path(given).exists() and any(each.samefile(given) for each in outputs):
            raise InputError(f"{given}: the results would replace this input; choose another output folder")


def _learn(given: Grouped, before: Mapping[str, Origin], velocities: bool) -> Inversion:
    say(
        f"Inverting {counted(sum(len(o.arrivals) for o in before.values()), 'pick')} of {counted(len(before), 'event')}"
    )
    try:
        return invert(
            before,
            lambda network, model, names: dict(given.origins(network, model, names)),
            given.network,
            given.model,
            given.settings,
            velocities,
            given.depths_km,
        )
    except TooFew as reason:
        raise InputError(f"{given.path}: {reason}; --master ID takes corrections from one event") from None


def _from_master(given: Grouped, before: Mapping[str, Origin], name: str, at: str | None) -> Inversion:
    if name not in before:
        cause = "cannot be located" if name in given.picks else f"is not among its events ({listing(given.picks, 3)})"
        raise InputError(f"{given.path}: the master event {name} {cause}")
    found = from_master(before[name], given.network, given.model, None if at is None else _place_km(at, given))
    odd = [each.pick for each in before[name].arrivals if each.pick.weight > 0 and each.weight == 0]
    if odd and not given.taper_km:
        waves = listing(f"{each.phase} at {each.channel.station_name}" for each in odd)
        log.warning("event %s: these picks disagree with its others, yet became corrections: %s", name, waves)
    if missed := [each.name for each, n in zip(given.network.stations, found.picks.T, strict=True) if not n.any()]:
        log.warning("event %s has no pick at these stations, which keep their corrections: %s", name, listing(missed))
    return found


def _place_km(text: str, given: Grouped) -> tuple[float, float, float]:
    frame = given.network.frame
    try:
        first, second, third = map(float, text.split(","))
    except ValueError:
        first = second = third = math.nan
    if not math.isfinite(first + second + third) or not (frame.local or (abs(first) <= 90 and abs(second) <= 360)):
        raise InputError(
            f"--master-at {text}: must be {'X_M,Y_M,Z_M' if frame.local else 'LATITUDE,LONGITUDE,DEPTH_KM'}"
        )
    return (first / 1e3, second / 1e3, -third / 1e3) if frame.local else (*frame.to_km(first, second), third)


def _make_room(out: Path, files: Sequence[str], catalogue: bool) -> None:
    """A topology may still name an earlier model, and a catalogue may hold reviews: nothing is replaced."""
    names = [name for name in files if (out / name).exists()]
    if catalogue and (out / STORE_NAME).exists():
        with claim_output(out):
            set_aside(out, f"{out} holds a catalogue", [*names, *ALL_RESULTS])
    elif names:
        set_aside(out, f"{out} holds {listing(names)}", names)


def _conclude(
    given: Grouped, found: Inversion, before: Mapping[str, Origin], after: Mapping[str, Origin], layers: bool
) -> None:
    if layers:
        say("\n".join(results.layer_lines(given.model, found)))
        if found.resolution.max() < WELL_RESOLVED:
            log.warning("%s: too few events, or too close together, to resolve any layer well", given.path)
    for label, origins in (("Before", before), ("After", after)):
        picks = [each for origin in origins.values() for each in origin.arrivals if each.pick.weight > 0]
        aside = f"{sum(each.weight == 0 for each in picks):,} of {counted(len(picks), 'pick')} set aside"
        rms_s = median(each.rms_s for each in origins.values())
        say(f"{label}: median rms {rms_s:.3g} s over {counted(len(origins), 'event')}, with {aside}")


def _say_how_to_use(out: Path, files: Sequence[str]) -> None:
    say(f"Results are in {out}: {', '.join(files)}, events.csv and more")
    keys = {"stations": results.STATIONS, "model": results.MODEL, "station_corrections": results.CORRECTIONS}
    paths = {key: str(out.resolve() / name) for key, name in keys.items() if name in files}
    say("In a topology:" + "".join(f"\n  {key}: {json.dumps(path, ensure_ascii=False)}" for key, path in paths.items()))
    corrections = f"station_corrections={paths.pop('station_corrections')}"
    flags = shlex.join([*(word for key, path in paths.items() for word in (f"--{key}", path)), "--set", corrections])
    say(f"For `asp locate`, `asp associate` or `asp process`:\n  {flags}")
