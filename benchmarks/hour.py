"""One hour of the demo network's 128 channels: wall time as a share of data time, and memory of all processes.

python benchmarks/hour.py            simulate to miniSEED first (not timed), then time `asp process`
python benchmarks/hour.py --nodes    time `asp run` on the demo's four nodes, simulation included
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

TOPOLOGY = Path(__file__).resolve().parents[1] / "topology.yaml"
ASP = [sys.executable, "-m", "nodes"]
MOST_TIME_RATIO = 120 / 3600
MOST_BYTES = 1e9


def children_cpu_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def measure(command: list[str]) -> tuple[float, float, int, int]:
    """Wall and CPU seconds, and two peaks of resident memory: the plain sum, and with shared libraries counted once."""
    began_s, cpu_s, peak_bytes, once_bytes = time.perf_counter(), children_cpu_s(), 0, 0
    with tempfile.TemporaryFile("w+") as output:
        process = psutil.Popen(command, stdout=output)
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                family = [each.memory_info() for each in (process, *process.children(recursive=True))]
                summed, shared = sum(each.rss for each in family), [getattr(each, "shared", 0) for each in family]
                peak_bytes, once_bytes = max(peak_bytes, summed), max(once_bytes, summed - sum(shared) + max(shared))
            time.sleep(0.1)
        wall_s = time.perf_counter() - began_s
        output.seek(0)
        print(*(line for line in output if " picks " not in line and "%\n" not in line), sep="", end="")
    if process.returncode:
        sys.exit(f"asp exited with status {process.returncode}")
    return wall_s, children_cpu_s() - cpu_s, peak_bytes, once_bytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--nodes", action="store_true")
    parser.add_argument("--duration-s", type=float, default=3600)
    parser.add_argument("--events-per-hour", type=float, help="default: the demo's")
    options = parser.parse_args()

    def command(folder: Path, duration_s: float) -> list[str]:
        survey = [str(TOPOLOGY), "--set", f"simulator.duration_s={duration_s}"]
        if options.events_per_hour is not None:
            survey += ["--set", f"simulator.events_per_hour={options.events_per_hour}"]
        if options.nodes:
            return [*ASP, "run", *survey, "--out", str(folder / "out")]
        subprocess.run([*ASP, "simulate", *survey, "--out", str(folder)], check=True, stdout=subprocess.DEVNULL)
        inputs = [folder / "waveforms", "--stations", folder / "stations.xml", "--model", folder / "model.csv"]
        return [*ASP, "process", *map(str, inputs), "--out", str(folder / "out")]

    with tempfile.TemporaryDirectory() as scratch:
        # A short run first fills the cache of compiled code, as any earlier use would have.
        subprocess.run(command(Path(scratch, "warm"), 60), check=True, stdout=subprocess.DEVNULL)
        wall_s, cpu_s, peak_bytes, once_bytes = measure(command(Path(scratch, "timed"), options.duration_s))
    ratio = wall_s / options.duration_s
    print(f"wall time / data time  {ratio:.4f}  (at most {MOST_TIME_RATIO:.4f}; {wall_s:.1f} s, {cpu_s:.1f} s of CPU)")
    print(f"peak memory, summed    {peak_bytes / 1e6:.0f} MB  (at most {MOST_BYTES / 1e6:.0f})")
    print(f"  libraries once       {once_bytes / 1e6:.0f} MB")
    sys.exit(ratio > MOST_TIME_RATIO or peak_bytes > MOST_BYTES)


if __name__ == "__main__":
    main()
