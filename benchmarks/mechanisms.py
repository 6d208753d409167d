"""Mechanisms, tensors and reversed stations from simulated waveforms, against the truth.

python benchmarks/mechanisms.py
"""

import numpy as np

from benchmarks.simulated import SEEDS, run
from benchmarks.usage import parser_of
from pipeline.sizes import Plane
from pipeline.source.double_couple import axes_of_plane
from pipeline.source.orientations import rotation_deg
from pipeline.source.reversals import reversed_stations

SOURCES = "explosion_share: 0.2, faults: {reversed_stations: 1}"
NETWORKS = {
    "surface": "stations: 20, duration_s: 1200, events_per_hour: 240, mw_min: 0.8, mw_max: 2",
    "volume": "layout: volume, aperture_km: 0.015, stations: 18, duration_s: 3, mw_min: -3.6, mw_max: -3",
}

if __name__ == "__main__":
    parser_of(__doc__).parse_args()
    for name, keys in NETWORKS.items():
        events = [(each.true.plane_deg, each.found.size) for each in run(f"{keys}, {SOURCES}", SEEDS[0])[0].matches]
        angles = [
            (rotation_deg(axes_of_plane(Plane(*plane)), axes_of_plane(found.planes[0])), found.uncertainty_deg)
            for plane, size in events
            for found in size.mechanisms[:1]
            if plane and found.polarities >= 15
        ]
        errors, stated = np.array(angles).T
        median, tail = np.quantile(errors, [0.5, 0.9])
        print(f"{name}: {len(angles)} mechanisms, median {median:.1f}°, 90% within {tail:.1f}°")
        print(f"  the stated uncertainty holds the truth in {np.mean(errors <= stated):.0%}")
        sheared = [size.tensor for plane, size in events if plane and size.tensor]
        for part in ("isotropic", "clvd"):
            share, error = np.abs([(getattr(each, part), getattr(each, f"{part}_error")) for each in sheared]).T
            print(
                f"  {part} of shear: RMS {np.sqrt(np.mean(share**2)):.2f}, worst {share.max():.2f}, "
                f"{np.mean(share <= 2 * error):.0%} within twice its error"
            )
        for kind, shear in (("shear sources", True), ("explosions", False)):
            tensors = [size.tensor for plane, size in events if bool(plane) == shear]
            shares = [each.isotropic for each in tensors if each]
            print(f"  {len(shares)} tensors of {len(tensors)} {kind}: isotropic {min(shares):.2f} to {max(shares):.2f}")
        print(*(f"  {each}" for each in reversed_stations(size.mechanisms for _, size in events)), sep="\n")
