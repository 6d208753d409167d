"""The running statistics against the truth: b of drawn magnitudes, and Vp/Vs and b of simulated waveforms.

python -m benchmarks.catalog_statistics [drawn] [wadati] [survey]
"""

import csv
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.simulated import SEEDS, run
from benchmarks.usage import run_parts
from pipeline.statistics.recurrence import RunningRecurrence
from pipeline.statistics.running import RunningStatistics

NETWORKS = {
    "10 km": "duration_s: 1800, clusters: 0",
    "15 m": "layout: volume, aperture_km: 0.015, duration_s: 4",
    "100 km": "aperture_km: 100, duration_s: 3600, events_per_hour: 45",
}
SURVEY = """
simulator: {seed: 11, stations: 8, duration_s: 28800, events_per_hour: 150, b_value: 1.0}
nodes: {all: {sources: [{kind: simulator}]}}
"""


def drawn() -> None:
    """1,000 detected events with b = 1, whose detection rises as a normal law (Ogata and Katsura 1993)."""
    for width in (0.0, 0.2, 0.3):
        results = []
        for seed in range(200):
            rng, running = np.random.default_rng(seed), RunningRecurrence("Mw")
            for at, magnitude in enumerate(rng.normal(0, width, 1000) + rng.exponential(np.log10(np.e), 1000)):
                running.add(at, float(magnitude))
            results.append(running.result())
        for name in ("b", "b_positive"):
            values, errors = np.array([(getattr(each, name).value, getattr(each, name).error) for each in results]).T
            print(
                f"roll-off {width}: {name} {values.mean():.3f}, scatter {values.std():.3f}, "
                f"stated error {errors.mean():.3f}, within 0.1 in {np.mean(abs(values - 1) < 0.1):.0%}"
            )


def wadati() -> None:
    for name, keys in NETWORKS.items():
        running = RunningStatistics()
        for event in run(keys, SEEDS[0])[1]:
            running.add(event)
        print(f"{name}, true Vp/Vs 1.7: {running.result().vp_vs}")


def survey() -> None:
    """Through `asp run`, with a true b of 1 in Mw."""
    with TemporaryDirectory() as scratch:
        path = Path(scratch, "topology.yaml")
        path.write_text(SURVEY)
        command = [sys.executable, "-m", "nodes", "run", str(path), "--out", f"{scratch}/out"]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        with Path(scratch, "out", "statistics.csv").open() as file:
            for row in csv.reader(file):
                print(*row, sep="\t")


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (drawn, wadati, survey)})
