"""Add a case.json to the folder of `asp simulate`, so that an outside scorer or the peer can run on it.

python benchmarks/scoring_sheet.py TOPOLOGY DIR [KEY=VALUE ...]
"""

import json
from collections.abc import Sequence
from pathlib import Path

from benchmarks.usage import parser_of
from nodes.topology.earth import load_earth
from nodes.topology.loading import load_topology
from pipeline.earth.stations import Network
from pipeline.simulation.survey import Survey

RECALL, ERROR = 0.9, 0.02  # targets: the share of visible events, and the median error in apertures


def sheet(survey: Survey, network: Network) -> dict[str, object]:
    """How to run and score the folder. `peer` scales a PhaseNet and PyOcto chain to the network; it is not tuned."""
    scales, tolerance = survey.scales, survey.tolerance
    seen = [event.visible for event in survey.true_events()]
    error = f"<= {ERROR * scales.aperture_km:.3g}"
    targets = {"recall": f">= {RECALL}", "events": f"<= {len(seen)}", "epicentre_km": error, "depth_km": error}
    bottom_km = scales.centre_km[2] + 2 * scales.half_height_km
    return {
        "command": "process",
        "input": "waveforms",
        "stations": "stations.csv" if network.frame.local else "stations.xml",
        "model": "model.csv",
        "match": {"seconds": tolerance.time_s, "km": tolerance.distance_km},
        "pick_tolerance_s": 5 / scales.rate_hz,
        "targets": targets if any(seen) else {},
        "peer": {
            "rate_hz": scales.rate_hz,
            "highpass_hz": scales.rate_hz / 100,
            "depth_km": [0, max(bottom_km, 0) + tolerance.distance_km],
            "margin_km": tolerance.distance_km,
            # On the demo's hour, nodes of 0.45 km find no more events and take PyOcto twenty times as long.
            "node_km": scales.aperture_km,
            "tolerance_s": tolerance.time_s,
            "between_s": tolerance.time_s,
            "picks": min(8, len(survey.sites) + 1),
        },
    }


def write_sheet(path: Path, folder: Path, overrides: Sequence[str] = ()) -> None:
    topology = load_topology(path, overrides)
    network, model = load_earth(topology)
    written = sheet(Survey(topology.simulator, network, model), network)
    (folder / "case.json").write_text(json.dumps(written, indent=1) + "\n")


if __name__ == "__main__":
    parser = parser_of(__doc__)
    parser.add_argument("topology", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="as given to `asp simulate` with --set")
    given = parser.parse_args()
    write_sheet(given.topology, given.folder, given.overrides)
