"""Shares the files of one node out over as many nodes as the machine can use."""

import glob
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from msgspec.structs import replace

from nodes.topology.schema import FilesSource, NodeSettings, Topology

if TYPE_CHECKING:
    from pipeline.records import ChannelId

BYTES_A_NODE = 32 * 2**20
"""Less than this is picked in about the time that another process takes to start."""
MOST_NODES = 8
"""Each node indexes every file, and one boss must keep up with them all."""


def count_cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def spread(topology: Topology, cores: int | None = None) -> Topology:
    """A large job with one files source, dealt out by whole sensors. One core is left to the boss."""
    sources = topology.sources
    if len(sources) != 1 or not isinstance(source := sources[0], FilesSource):
        return topology
    most = min((cores or count_cores()) - 1, MOST_NODES)
    count = min(most, sum(_sizes(source.path)) // BYTES_A_NODE) if most > 1 else 1
    # The store knows its nodes by name and share, so the same files are dealt as before, whatever the cores are now.
    if (stored := _stored_inputs(Path(topology.output))) and len(stored) != max(count, 1):
        from nodes.sources.opening import fingerprint, open_source

        earlier = _spread_over(topology, source, len(stored))
        name, node = next(iter(earlier.nodes.items()))
        share = replace(source, channels=node.sources[0].channels)
        if name in stored and stored[name] == fingerprint([open_source(share, earlier)], earlier):
            return earlier
    return _spread_over(topology, source, count)


def _stored_inputs(folder: Path) -> dict[str, str]:
    """By node, of the run whose results are in a folder."""
    if not folder.is_dir():
        return {}
    from nodes.store.catalog import STORE_NAME, Store

    if not (folder / STORE_NAME).is_file():
        return {}
    with closing(Store(folder / STORE_NAME)) as store:
        return {name: state.inputs for name, state in store.nodes().items()}


def _spread_over(topology: Topology, source: FilesSource, count: int) -> Topology:
    if count < 2:
        return topology

    from nodes.sources.files import Files

    shares = _deal(
        Files(source.path, source.channels).channels,
        count,
        [glob for each in topology.arrays.values() for glob in each.channels],
    )
    if len(shares) < 2:
        return topology
    nodes = {
        f"local-{number}": NodeSettings(sources=(replace(source, channels=share),))
        for number, share in enumerate(shares, 1)
    }
    return replace(topology, nodes=nodes)


def _sizes(paths: Sequence[str]) -> Iterator[int]:
    for given in paths:
        for match in map(Path, [given] if Path(given).exists() else glob.glob(given, recursive=True)):  # noqa: PTH207
            yield from (path.stat().st_size for path in (match, *match.rglob("*")) if path.is_file())


def _deal(rates_hz: Mapping["ChannelId", float], count: int, together: Sequence[str] = ()) -> list[tuple[str, ...]]:
    """Globs for each share: the busiest sensor first, each to the share with the fewest samples so far.

    The sensors with a channel in `together` go as one, since an array cannot be split.
    """
    from nodes.sources.selection import selected

    joined = {channel.sensor for channel in rates_hz if selected(channel, together)}
    sensors = defaultdict(list)
    for channel in sorted(rates_hz):
        sensors[None if channel.sensor in joined else channel.sensor].append(channel)
    shares: list[list[ChannelId]] = [[] for _ in range(min(count, len(sensors)))]
    loads_hz = [0.0] * len(shares)
    for channels in sorted(sensors.values(), key=lambda channels: -sum(rates_hz[each] for each in channels)):
        lightest = loads_hz.index(min(loads_hz))
        shares[lightest] += channels
        loads_hz[lightest] += sum(rates_hz[each] for each in channels)
    return [tuple(glob.escape(str(channel)) for channel in share) for share in shares]
