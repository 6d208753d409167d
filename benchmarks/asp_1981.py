"""The 1981 processor on simulated data: the share of events that it places within half a kilometre.

python benchmarks/asp_1981.py
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.usage import parser_of
from nodes.node.reading import read_reports
from nodes.pickers import picker_factory
from nodes.sources.simulator import Simulator
from nodes.topology.earth import load_earth
from nodes.topology.loading import load_topology
from nodes.topology.schema import Topology
from pipeline.association.kinds import make_cataloguer
from pipeline.records import END_OF_TIME_NS, Findings
from pipeline.simulation.scoring import compare
from pipeline.simulation.survey import Survey

SEEDS = (21, 22, 23, 24, 25)
"""None of them was used in making the locator."""
SURVEY = "stations: 15, vertical_only: 15, duration_s: 1200, events_per_hour: 60, timing: regular, clusters: 0"
SIZES = ("mw_min: 1.5, mw_max: 2.5", "mw_min: 1.0, mw_max: 2.0", "mw_min: 0.6, mw_max: 1.2")
VARIANTS = (
    (),
    ("associator.window.nmin=5", "associator.window.pair_test=true"),
    ("locator.inglada.array=surface",),
    ("locator.inglada.refine=false",),
    ("locator.inglada.refine=false", "locator.inglada.array=surface"),
    ("locator.kind=default",),
)
WITHIN_KM = 0.5


def topology_of(keys: str, *settings: str) -> Topology:
    with TemporaryDirectory() as scratch:
        path = Path(scratch, "topology.yaml")
        path.write_text(f"preset: asp-1981\nsimulator: {{{keys}}}")
        return load_topology(path, settings)


def catalogues(keys: str) -> list[list[Findings]]:
    """For each variant, from the same picks."""
    topology, reports, found = topology_of(keys), [], []
    earth = load_earth(topology)
    source = Simulator(topology.simulator, *earth, ["*.*.*.*"])
    read_reports(source, picker_factory(topology.picker), lambda some, _: reports.extend(some))
    for own in (topology_of(keys, *settings) for settings in VARIANTS):
        cataloguer = make_cataloguer(*earth, own.associator, own.locator, picker_kind=own.picker.kind)
        cataloguer.add(reports)
        found.append(list(cataloguer.advance(END_OF_TIME_NS)))
    return found


def locations(sizes: str) -> None:
    errors_km, total = [[] for _ in VARIANTS], 0
    for seed in SEEDS:
        keys = f"{SURVEY}, {sizes}, seed: {seed}"
        topology = topology_of(keys)
        truth = Survey(topology.simulator, *load_earth(topology)).truth()
        total += len(truth.events)
        for own, findings in zip(errors_km, catalogues(keys), strict=True):
            matches = compare(truth, [event for each in findings for event in each.events]).matches
            own += [each.error_km for each in matches] + [np.inf] * (len(truth.events) - len(matches))
    print(f"{sizes}: {total} events")
    for settings, own in zip(VARIANTS, errors_km, strict=True):
        share, name = np.mean(np.array(own) < WITHIN_KM), " ".join(settings) or "the preset"
        print(f"  {share:4.0%} within {WITHIN_KM} km, median {np.median(own):.2f} km: {name}", flush=True)


def spikes() -> None:
    keys = f"{SURVEY.replace('hour: 60', 'hour: 0')}, faults: {{telemetry_per_hour: 30}}"
    findings = [each for seed in SEEDS for each in catalogues(f"{keys}, seed: {seed}")[0]]
    kinds = [other.kind for each in findings for other in each.disturbances]
    events = sum(len(each.events) for each in findings)
    print(f"telemetry spikes alone: {events} events; listed { {kind: kinds.count(kind) for kind in set(kinds)} }")


if __name__ == "__main__":
    parser_of(__doc__).parse_args()
    for each in SIZES:
        locations(each)
    spikes()
