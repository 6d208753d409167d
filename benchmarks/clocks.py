"""Wrong clocks that are named on simulated networks, and sound ones that are blamed.

python benchmarks/clocks.py [NAME ...]
"""

from collections import defaultdict
from functools import partial

import numpy as np
from msgspec.structs import replace

from benchmarks.simulated import SEEDS, topology_of
from benchmarks.usage import run_parts
from nodes.node.reading import read_reports
from nodes.pickers import picker_factory
from nodes.sources.simulator import Simulator
from nodes.status.timekeeping import REACH_S, REACH_WINDOWS
from nodes.topology.earth import load_earth
from nodes.topology.schema import Topology
from pipeline.association.catalog import Cataloguer
from pipeline.records import END_OF_TIME_NS, NS_PER_S, Onset, Report, Summary
from pipeline.statistics.clocks import clock_faults

NETWORKS = {
    "acoustic": "layout: volume, aperture_km: 0.015",
    "local": "aperture_km: 10, duration_s: 1200",
    "delays": "aperture_km: 10, duration_s: 1200, faults: {delay_s: 0.06}",
    "regional": "aperture_km: 100, duration_s: 12000",
}
OFFSETS = (0, 0.02, -0.05, 0.2, -1, 5)
"""In the time that S takes to cross the network."""


def moved_in_time(report: Onset | Summary, by_ns: int) -> Onset | Summary:
    if isinstance(report, Onset):
        return replace(report, time_ns=report.time_ns + by_ns)
    return replace(report, start_ns=report.start_ns + by_ns, end_ns=report.end_ns + by_ns)


def named(topology: Topology, reports: list[Onset | Summary]) -> dict[str, float]:
    """The offsets by station that a finite run would end with."""
    network, model = load_earth(topology)
    cataloguer = Cataloguer(network, model, topology.associator, topology.locator)
    cataloguer.add(reports)
    origins = [event.origin for each in cataloguer.advance(END_OF_TIME_NS) for event in each.events]
    times_ns = defaultdict(list)
    for each in reports:
        if isinstance(each, Onset) and each.shape != "distant":
            times_ns[network.find(each.channel, each.time_ns)].append(each.time_ns)
    onsets_ns = {index: np.sort(own) for index, own in times_ns.items()}
    reach_s = min(REACH_S, REACH_WINDOWS * cataloguer.window_ns / NS_PER_S)
    faults = clock_faults(network, model, sorted(origins, key=lambda each: each.time_ns), lambda _: onsets_ns, reach_s)
    return {each.station: each.offset_s for each in faults}


def trials(keys: str, seed: int) -> dict[float, tuple[float, float | None, int]]:
    """For each offset of one station: its seconds, those that were found, and how many other stations were named."""
    topology = topology_of(keys, seed)
    network, model = load_earth(topology)
    source, results = Simulator(topology.simulator, network, model), {}
    reports: list[Report] = []
    read_reports(source, picker_factory(topology.picker), lambda some, _: reports.extend(some))
    timed = [each for each in reports if isinstance(each, Onset | Summary)]
    stations = np.random.default_rng(seed).permutation([each.name for each in network.stations])
    for offset, station in zip(OFFSETS, stations, strict=False):
        offset_s = offset * source.survey.scales.crossing_s
        by_ns = round(offset_s * NS_PER_S)
        found = named(
            topology, [moved_in_time(each, by_ns) if each.channel.station_name == station else each for each in timed]
        )
        results[offset] = offset_s, found.pop(station, None) if offset else None, len(found)
    return results


def clocks(name: str) -> None:
    results = [trials(NETWORKS[name], seed) for seed in SEEDS]
    for offset in OFFSETS:
        true_s, found_s, blamed = zip(*(each[offset] for each in results), strict=True)
        errors = [abs(found / true - 1) for true, found in zip(true_s, found_s, strict=True) if found]
        print(
            f"{name}, {offset:g} crossings ({np.mean(true_s):.2g} s): {len(errors)} of {len(SEEDS)} named"
            + (f", to within {max(errors):.0%}" if errors else "")
            + f"; {sum(blamed)} sound stations named"
        )


if __name__ == "__main__":
    run_parts(__doc__, {name: partial(clocks, name) for name in NETWORKS})
