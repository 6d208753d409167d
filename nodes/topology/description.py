"""A topology in words, as `asp check` prints it."""

from collections import Counter
from collections.abc import Mapping, Sequence

from nodes.link.messages import Feed
from nodes.listing import listing
from nodes.sources import Source
from nodes.terminal import clock, counted
from nodes.topology.arrays import plan_arrays
from nodes.topology.schema import FolderSource, NodeSettings, SeedLinkSource, ShakeSource, Topology
from pipeline.array.members import among_verticals
from pipeline.earth.model import VelocityModel
from pipeline.earth.stations import Network
from pipeline.figures import rounded


def describe_survey(topology: Topology, network: Network, model: VelocityModel) -> dict[str, str]:
    top, bottom = model.layers[0], model.layers[-1]
    if len(model.layers) > 1:
        layers = f"{len(model.layers)} layers, Vp {top.vp_km_s:g} km/s in the first and {bottom.vp_km_s:g} in the last"
    else:
        layers = f"one layer, Vp {top.vp_km_s:g} km/s, Vp/Vs {top.vp_km_s / top.vs_km_s:.2f}"
    origin = topology.stations_name
    return {
        "stations": f"{len(network.stations)}, {rounded(network.aperture_km)} km across, from {origin}",
        "model": layers + (f", from {topology.model}" if topology.model else ", the default"),
        "output": topology.output,
        "boss": topology.boss.listen or topology.boss.address or "a free loopback port",
    }


def describe_arrays(
    topology: Topology,
    network: Network,
    model: VelocityModel,
    feeds: Mapping[str, Sequence[Feed]],
    sources: Sequence[Source],
) -> dict[str, dict[str, str]]:
    from pipeline.array.station import ArrayStation  # slow to import

    rates_hz = {channel: rate_hz for source in sources for channel, rate_hz in source.channels.items()}
    sections = {}
    for node, plans in plan_arrays(topology, network, model, feeds).items():
        for plan in plans:
            positions_km = dict(plan.positions_km)
            listed_hz = {
                channel: part.rate_hz
                for station in network.stations
                for part in station.components
                for channel in positions_km
                if part.rate_hz
                and (channel.station, channel.location, channel.channel) == (station.code, part.location, part.channel)
            }
            lines = {"channels": f"{len(positions_km)}; the beams follow from their rate, once that is heard"}
            if listed_hz or positions_km.keys() & rates_hz.keys():
                members = among_verticals(plan.name, positions_km, listed_hz | rates_hz, {})
                lines = ArrayStation(plan.name, plan.settings, *members, model=plan.model).describe()
            sections[f"Array {plan.name} on node {node}"] = lines | {
                "reversed": listing(map(str, plan.reversed)) or "none"
            }
    return sections


def describe_node(sources: Sequence[Source], node: NodeSettings) -> str:
    rates = Counter({channel: rate for source in sources for channel, rate in source.channels.items()}.values())
    text = ", ".join(f"{counted(count, 'channel')} at {rate:g} Hz" for rate, count in sorted(rates.items()))
    if times_ns := [time_ns for source in sources for time_ns in source.span_ns or ()]:
        text += f", {clock(min(times_ns))[:19]}Z to {clock(max(times_ns))[:19]}Z"
    parts = [text] if text else []
    for each in node.sources:
        if isinstance(each, SeedLinkSource):
            parts.append(f"{', '.join(each.channels)} live from the SeedLink server at {each.address}")
        elif isinstance(each, ShakeSource):
            parts.append(f"{each.station} live from datagrams to {each.listen}")
        elif isinstance(each, FolderSource):
            parts.append(f"{', '.join(each.channels)} live from {each.path}")
    return "; ".join(parts) or "no channels"
