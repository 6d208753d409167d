"""Mw, corners and coda Q from simulated waveforms, against the truth.

python benchmarks/sources.py [NAME ...]
"""

from collections import defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.simulated import NETWORKS, SEEDS, run
from benchmarks.timing import ASP, measure
from benchmarks.usage import run_parts
from pipeline.simulation.waves import CODA_Q_EXPONENT, CODA_REFERENCE
from tests.tables import rows

SIZED = {
    "10 km": "mw_min: 1.5, mw_max: 2.7, duration_s: 1200, events_per_hour: 75",
    "100 km": "aperture_km: 100, stations: 20, mw_min: 2, duration_s: 3600",
    "overlapping": NETWORKS["wide-swarm"] + ", duration_s: 240",
}
RATE_HZ, CODA_Q = 50_000, 150
ROCK = (
    f"layout: volume, aperture_km: 0.015, rate_hz: {RATE_HZ}, coda_q: {CODA_Q},"
    " duration_s: 2, events_per_hour: 18000, timing: regular"
)
CODA_MWS = (-3.8, -3.7, -3.5, -3, -2)


def sizes() -> None:
    for name, keys in SIZED.items():
        found = [(each.true, each.found.size.spectra) for seed in SEEDS for each in run(keys, seed)[0].matches]
        mws = np.array([own.mw.value - true.mw for true, own in found if own.mw.value is not None])
        corners = [
            abs(own.s.corner_hz.value / true.corner_hz - 1)
            for true, own in found
            if own.s.corner_hz and not own.s.corner_bound
        ]
        print(
            f"{name}: {len(mws)} sized of {len(found)} found; Mw error: median {np.median(abs(mws)):.2f}, "
            f"worst {abs(mws).max():.2f}, mean with its sign {mws.mean():+.2f}; {len(corners)} resolved S corners"
            + (f": median {np.median(corners):.0%}, worst {max(corners):.0%}" if corners else "")
        )


def coda_laws(keys: str) -> list[dict[str, str]]:
    """The network's, by each method, from the true picks and the whole waveforms."""
    with TemporaryDirectory() as scratch:
        case = Path(scratch)
        (case / "topology.yaml").write_text(f"simulator: {{{keys}}}")
        measure([*ASP, "simulate", case / "topology.yaml", "--out", case])
        earth = "--stations", case / "stations.csv", "--model", case / "model.csv"
        measure([*ASP, "locate", case / "reference" / "picks.csv", *earth, "--out", case / "run"])
        measure([*ASP, "codaq", case / "run", "--waveforms", case / "waveforms"])
        return [law for law in rows(case / "run" / "codaq" / "coda_q.csv") if law["station"] == "all"]


def coda_error(law: dict[str, str]) -> str:
    if not law["q"]:
        return "no Q"
    true = CODA_Q * (float(law["frequency_hz"]) / (CODA_REFERENCE * RATE_HZ)) ** CODA_Q_EXPONENT
    return f"{float(law['q']) / true - 1:+.1%} ({law['fits']} fits)"


def coda() -> None:
    for mw in CODA_MWS:
        errors = defaultdict(list)
        for seed in SEEDS:
            for law in coda_laws(f"{ROCK}, mw_min: {mw}, mw_max: {mw}, seed: {seed}"):
                errors[law["method"]].append(coda_error(law))
        for method, own in errors.items():
            print(f"coda Q at Mw {mw}, {method}, error by seed: {', '.join(own)}")


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (sizes, coda)})
