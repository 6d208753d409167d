"""Accuracy on simulated networks, with no setting: events found, false alarms, and the truth of the error ellipsoids.

python benchmarks/simulated.py [NAME ...]
"""

from collections import Counter
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.stats import f as f_distribution

from benchmarks.usage import run_parts
from nodes.node.reading import read_reports
from nodes.pickers import picker_factory
from nodes.sources.simulator import Simulator
from nodes.topology.earth import load_earth
from nodes.topology.loading import load_topology
from nodes.topology.schema import Topology
from pipeline.processor import Processor
from pipeline.records import Event, Findings, Report
from pipeline.simulation.scoring import Match, Score, compare
from pipeline.simulation.survey import Survey

DEMO = Path(__file__).resolve().parents[1] / "topology.yaml"
SEEDS = (14, 15, 16)
"""None of them was used in choosing the defaults."""
NETWORKS = {
    "demo": None,
    "acoustic": "layout: volume, aperture_km: 0.015, duration_s: 6",
    "regional": "aperture_km: 100, stations: 20, duration_s: 14400",
    "vertical": "stations: 5, vertical_only: 5, duration_s: 3600",
    "swarm": "events_per_hour: 1800, timing: regular, mw_min: 0.6, mw_max: 1.4",
    "wide-swarm": "events_per_hour: 1800, timing: regular",
    "distant": "events_per_hour: 20, duration_s: 3600,"
    " faults: {telemetry_per_hour: 10, distant_per_hour: 10, calibrations_per_hour: 1}",
}
QUIET_DAY = (
    "events_per_hour: 0, stations: 10, duration_s: 86400,"
    " faults: {spikes_per_hour: 10, telemetry_per_hour: 4, bursts_per_hour: 10, gaps_per_hour: 2}"
)
BUSY_DAY = "duration_s: 18000, clusters: 0"


def topology_of(keys: str | None, seed: int, *settings: str) -> Topology:
    with TemporaryDirectory() as scratch:
        path = DEMO if keys is None else Path(scratch, "topology.yaml")
        if keys is not None:
            path.write_text(f"simulator: {{{keys}}}")
        return load_topology(path, [f"simulator.seed={seed}", *settings])


def run(keys: str | None, seed: int, *settings: str) -> tuple[Score, list[Event], list[Findings]]:
    """Through the same workers and cataloguer as `asp run`, in this process."""
    topology = topology_of(keys, seed, *settings)
    network, model = load_earth(topology)
    cataloguer, findings = Processor(network, model, topology), []

    def deliver(reports: list[Report], complete_ns: int) -> None:
        cataloguer.add(reports)
        findings.extend(cataloguer.advance(complete_ns))

    source = Simulator(topology.simulator, network, model, ["*.*.*.*"])
    calibrations = {channel: network.calibrations(channel) for channel in source.channels}
    read_reports(source, picker_factory(topology.picker), deliver, calibrations=calibrations)
    events = [event for each in findings for event in each.events]
    return compare(Survey(topology.simulator, network, model).truth(), events), events, findings


def detection(name: str) -> None:
    scores, events, findings = zip(*(run(NETWORKS[name], seed) for seed in SEEDS), strict=True)
    visible, missed = sum(each.visible for each in scores), sum(len(each.missed) for each in scores)
    reported, false = sum(map(len, events)), sum(len(each.false) for each in scores)
    error_m = 1e3 * np.median([match.error_km for each in scores for match in each.matches])
    others = Counter(other.kind for own in findings for each in own for other in each.disturbances)
    print(
        f"{name}: found {1 - missed / visible:.1%} of {visible} visible; {false / reported:.1%} of {reported} false; "
        f"median error {error_m:.3g} m; listed apart {dict(others)}"
    )


def false_alarms() -> None:
    _, events, _ = run(QUIET_DAY, SEEDS[0])
    print(f"quiet: {len(events)} events in a day")
    _, events, _ = run(QUIET_DAY, SEEDS[0], "associator.false_per_day=1000")
    counted = {stated: sum(event.false_per_day <= stated for event in events) for stated in (3, 10, 30, 100)}
    print(f"quiet: candidates counted, by the stated number a day: {counted}")


def squared_radii(match: Match) -> float:
    """Of the truth, in units of the 68% ellipsoid."""
    origin, true = match.found.origin, match.true
    azimuths, plunges = np.radians(origin.ellipsoid.azimuths_deg), np.radians(origin.ellipsoid.plunges_deg)
    axes = np.array([np.sin(azimuths) * np.cos(plunges), np.cos(azimuths) * np.cos(plunges), np.sin(plunges)]).T
    offset = np.array([true.x_km - origin.x_km, true.y_km - origin.y_km, true.depth_km - origin.depth_km])
    return float(((axes @ offset / origin.ellipsoid.semi_axes_km) ** 2).sum())


def ellipsoids() -> None:
    for label, keys in (("exact model", BUSY_DAY), ("station delays", BUSY_DAY + ", faults: {delay_s: 0.02}")):
        matches = run(keys, SEEDS[0])[0].matches
        radii = np.array([squared_radii(match) for match in matches])
        spare = np.array(
            [max(1, sum(each.weight > 0 for each in match.found.origin.arrivals) - 4) for match in matches]
        )
        wider = f_distribution.ppf(0.95, 3, spare) / f_distribution.ppf(0.68, 3, spare)
        print(
            f"ellipsoids, {label}: of {len(radii)} events, {np.mean(radii <= 1):.1%} and {np.mean(radii <= wider):.1%}"
        )


if __name__ == "__main__":
    detections = {name: partial(detection, name) for name in NETWORKS}
    run_parts(__doc__, detections | {"quiet": false_alarms, "ellipsoids": ellipsoids})
