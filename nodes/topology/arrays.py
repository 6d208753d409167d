"""Which source has each small array, and where its sensors stand. `asp check` and the boss both ask here."""

from collections.abc import Iterator, Mapping, Sequence
from glob import has_magic
from operator import itemgetter

import numpy as np

from nodes.link.messages import ArrayPlan, Feed
from nodes.sources.selection import glob_parts, selected
from nodes.topology.coverage import is_given, places
from nodes.topology.schema import LiveSettings, NodeSettings, RecordedSettings, Topology
from pipeline.array.members import FEWEST, is_vertical, layout_fault
from pipeline.earth.model import VelocityModel
from pipeline.earth.stations import Component, Network
from pipeline.errors import InputError
from pipeline.records import ChannelId

Share = dict[ChannelId, tuple[int, int]]
"""The index of each channel's station, and a time in the epoch that counts: the data's first, or a live one's last."""


def array_model(topology: Topology, model: VelocityModel) -> VelocityModel | None:
    """The default half-space says nothing of a region, unless the simulator's waves cross it."""
    return model if topology.model or topology.simulator else None


def plan_arrays(
    topology: Topology, network: Network, model: VelocityModel, feeds: Mapping[str, Sequence[Feed]]
) -> dict[str, list[ArrayPlan]]:
    """By node. Raises `InputError` for an array that no one source has.

    `feeds` has the recorded sources of the nodes known so far. A live one's channels follow from the stations.
    """
    plans: dict[str, list[ArrayPlan]] = {name: [] for name in topology.nodes}
    for name, settings in topology.arrays.items():
        shares = {key: each for key, each in _shares(topology, network, feeds, settings.channels) if each}
        whole = dict(sorted(each for share in shares.values() for each in share.items()))
        hosts = dict.fromkeys(node for (node, _), share in shares.items() if len(share) == len(whole))
        if shares and not hosts:
            where = " and ".join(f"source {number} of node {node}" for node, number in shares)
            raise InputError(f"arrays.{name}: its channels lie on {where}; beams need them all from one source")
        stations = {channel: network.stations[index] for channel, (index, _) in whole.items()}
        positions_km = tuple((channel, (each.x_km, each.y_km, each.depth_km)) for channel, each in stations.items())
        if len(places_km := {place for _, place in positions_km}) >= FEWEST:
            if fault := layout_fault(np.array(list(places_km))):
                raise InputError(f"arrays.{name}: {fault}")
            reversed_ = tuple(each for each, (_, time_ns) in whole.items() if network.upward_sign(each, time_ns) < 0)
            for node in hosts:
                plans[node].append(ArrayPlan(name, settings, positions_km, reversed_, array_model(topology, model)))
    known = all(name in feeds or not _recorded(node) for name, node in topology.nodes.items())
    planned = {plan.name for own in plans.values() for plan in own}
    if known and (name := next((each for each in topology.arrays if each not in planned), "")):
        hint = "; where that lists no channels, a live array's globs must spell out location and channel"
        raise InputError(
            f"arrays.{name}: {', '.join(topology.arrays[name].channels)} matches fewer than {FEWEST} verticals "
            f"that have a source, and coordinates in {topology.stations_name}{hint * topology.live}"
        )
    return plans


def _recorded(node: NodeSettings) -> list[int]:
    return [number for number, each in enumerate(node.sources, 1) if isinstance(each, RecordedSettings)]


def _shares(
    topology: Topology, network: Network, feeds: Mapping[str, Sequence[Feed]], globs: Sequence[str]
) -> Iterator[tuple[tuple[str, int], Share]]:
    """What each source has of an array, with its node and its number there."""
    for name, node in topology.nodes.items():
        for number, feed in zip(_recorded(node), feeds.get(name, ()), strict=False):
            own, share = [each for each in feed.channels if selected(each, globs)], Share()
            for each in own:
                index, time_ns = min(places(network, each, feed), key=itemgetter(1), default=(None, 0))
                if index is not None and is_vertical(each, own, network, time_ns):
                    share[each] = index, time_ns
            yield (name, number), share
        for number, source in enumerate(node.sources, 1):
            if isinstance(source, LiveSettings):
                alone = NodeSettings(sources=(source,))
                yield (name, number), {each: at for each, at in _listed(network, globs) if is_given(alone, each)}


def _listed(network: Network, globs: Sequence[str]) -> Iterator[tuple[ChannelId, tuple[int, int]]]:
    """The channels that the station file leads one to expect, the latest epoch last. What it omits, a glob may say."""
    found = []
    for glob in globs:
        code, _, location, channel = glob_parts(glob)
        for index, station in enumerate(network.stations):
            for part in station.components or [Component(location, channel)]:
                each = ChannelId(station.network or code, station.code, part.location, part.channel)
                if not has_magic(str(each)) and selected(each, [glob]) and part.steep:
                    found.append((each, (index, part.end_ns - 1)))
    return iter(sorted(found, key=lambda each: each[1][1]))
