"""`asp check`: everything that can be known about a run before it starts."""

import os
from collections.abc import Mapping
from pathlib import Path

from nodes.commands.options import Overrides, TopologyFile
from pipeline.errors import InputError


def check(path: TopologyFile, overrides: Overrides = None) -> None:
    """Validate a topology and print the derived settings."""
    from nodes.link.messages import Feed
    from nodes.listing import listing
    from nodes.pickers import picker_factory
    from nodes.sources.opening import open_source
    from nodes.sources.pickable import pickable
    from nodes.store.folder import protect_inputs
    from nodes.topology.coverage import (
        conflict,
        cover,
        expected,
        name_idle_geophones,
        name_undescribed,
        name_unoriented,
        require_a_station,
        uncalibrated,
        warn_if_too_few,
    )
    from nodes.topology.description import describe_arrays, describe_node, describe_survey
    from nodes.topology.earth import load_earth
    from nodes.topology.idle import name_idle_settings
    from nodes.topology.loading import load_topology
    from nodes.topology.schema import RecordedSettings
    from pipeline.association.scales import describe_associator
    from pipeline.picking.bands import describe_picker, has_band

    topology = load_topology(path, overrides)
    name_idle_settings(topology)
    if not topology.nodes:
        raise InputError(f"{path}: there are no `nodes`, so there is nothing to run")
    _check_writable(Path(topology.output))
    protect_inputs(topology)
    network, model = load_earth(topology)
    picker_factory(topology.picker)
    recorded = {
        name: [each for each in node.sources if isinstance(each, RecordedSettings)]
        for name, node in topology.nodes.items()
    }
    by_node = {
        name: [open_source(settings, topology, network, model) for settings in recorded[name]]
        for name in topology.nodes
    }
    sources = pickable(topology.picker, [source for own in by_node.values() for source in own], not topology.live)
    in_turn = iter(sources)
    by_node = {name: [next(in_turn) for _ in own] for name, own in by_node.items()}
    feeds = {name: [Feed.of(source) for source in own] for name, own in by_node.items()}
    all_feeds = [feed for own in feeds.values() for feed in own]
    coverage = cover(network, all_feeds)
    if not topology.live:
        require_a_station(coverage, network, topology.stations_name)
    name_undescribed(coverage.undescribed, topology.stations_name)
    name_unoriented(network, all_feeds)
    coverage.heard.update(expected(network, topology))
    warn_if_too_few(len(coverage.heard))
    name_idle_geophones(network, all_feeds)
    silent = [station.name for index, station in enumerate(network.stations) if index not in coverage.heard]
    strays = [f"{sensor}?" for sensor in coverage.strays]
    data = "a source" if topology.live else "data"

    sections = {
        "Survey": describe_survey(topology, network, model),
        "Nodes": {name: describe_node(own, topology.nodes[name]) for name, own in by_node.items()},
        "Coverage": {
            f"stations with {data}": str(len(network.stations) - len(silent)),
            f"stations without {data}": listing(silent, len(silent)) or "none",
            "data without stations": listing(strays, len(strays)) or "none",
            "without a response": uncalibrated(network, all_feeds) or "none",
        },
    }
    rates_hz = {rate_hz for source in sources for rate_hz in source.channels.values()}
    if topology.live:  # no server is asked, so the station file has to say
        listed = {part.rate_hz for station in network.stations for part in station.components}
        rates_hz |= {rate_hz for rate_hz in listed if rate_hz and has_band(topology.picker, rate_hz)}
    for rate_hz in sorted(rates_hz):
        sections[f"Picker at {rate_hz:g} Hz"] = describe_picker(topology.picker, rate_hz)
    sections["Associator"] = describe_associator(network, model, topology.associator)
    reason = conflict(feeds)
    if topology.arrays and not reason:
        sections |= describe_arrays(topology, network, model, feeds, sources)
    _print(sections)
    if reason:
        raise InputError(f"{path}: {reason}")
    print(f"{path} is valid.")


def _check_writable(output: Path) -> None:
    """Without creating it: a check leaves nothing behind."""
    existing = next(folder for folder in (output, *output.parents) if os.path.lexists(folder))
    if not existing.is_dir():
        raise InputError(f"{output}: cannot hold the output: {existing} is not a folder")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"{output}: cannot hold the output: {existing} is not writable")


def _print(sections: Mapping[str, Mapping[str, str]]) -> None:
    width = max(len(name) for rows in sections.values() for name in rows)
    for title, rows in sections.items():
        print(title, *(f"  {name:{width}}  {value}" for name, value in rows.items()), "", sep="\n")
