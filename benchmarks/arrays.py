"""The figures of docs/arrays.md, on the 21 sensors of NORESS at 40 Hz: python -m benchmarks.arrays"""

import time

import numpy as np

from benchmarks.usage import run_parts
from pipeline.array.epicentres import pair_up
from tests import small_arrays as made

RATE_HZ = 40.0


def false_detections() -> None:
    quiet, _ = made.simulated(0, events_per_hour=0.0, duration_s=3600.0)
    station = made.station_of(made.NORESS, RATE_HZ)
    peaks = np.max([made.single_channels(station, each).max(axis=1) for each in np.hsplit(quiet, 40)], axis=0)
    print(
        f"single channels that pass {made.SINGLE_THRESHOLD} in an hour of noise: {sum(peaks >= made.SINGLE_THRESHOLD)}"
    )
    shared = made.shared_noise(made.NORESS, RATE_HZ, 144_000)
    for name, samples, weights in (("own", quiet, "plain"), ("shared", shared, "plain"), ("shared", shared, "noise")):
        began_s = time.process_time()
        found = made.run(made.station_of(made.NORESS, RATE_HZ, weights=weights), samples)
        speed = 3600 / (time.process_time() - began_s)
        print(f"an hour of {name} noise, {weights} weights: {len(found)} detections, {speed:.0f} times real time")


def weighting() -> None:
    station = made.station_of(made.FLAT, RATE_HZ)
    for name, samples in (
        ("shared", made.shared_noise(made.FLAT, RATE_HZ, 6400)),
        ("own", made.white(made.FLAT, 6400)),
    ):
        gains = (
            f"{each.low_hz:g} Hz {made.noise_gain_db(samples, station, n):.1f}"
            for n, each in enumerate(station.plan.banks)
        )
        print(f"gain in dB on {name} noise:", ", ".join(gains))


def epicentres() -> None:
    errors = []
    for seed in range(20):
        azimuth_deg, distance_km = 77.0 * seed, 60.0 + 12 * seed
        samples, _ = made.simulated(seed, azimuth_deg, distance_km, 3.0)
        bearings = made.run(made.station_of(made.NORESS, RATE_HZ), samples)
        true = distance_km * np.exp(1j * np.radians(azimuth_deg))
        found = pair_up(bearings, made.network_of(made.NORESS), None)
        errors.append(
            [round(100 * float(abs(complex(each.y_km, each.x_km) - true)) / distance_km, 1) for each in found]
        )
    print("epicentre errors, % of the distance:", errors)


def faint_events() -> None:
    found = []
    for seed in range(20):
        samples, _ = made.faint(seed, 77.0 * seed)
        bearings = made.run(made.station_of(made.NORESS, RATE_HZ), samples)
        found.append(any(abs(made.turn(each.back_azimuth_deg, 77.0 * seed)) < 10 for each in bearings))
    print(f"events that no single channel finds: {sum(found)} of {len(found)} detected")


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (weighting, faint_events, epicentres, false_detections)})
