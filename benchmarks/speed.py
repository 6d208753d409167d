"""Whole processes, timed in turn: ASP against a peer, and against itself on ten times the load.

python -m benchmarks.speed peer --peer 'PYTHON peer.py' [--cases FOLDER ...]
python -m benchmarks.speed scaling
python -m benchmarks.speed nodes
python -m benchmarks.speed cluster
"""

import argparse
import filecmp
import json
import shlex
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from benchmarks.timing import ASP, TOPOLOGY, Cost, measure, simulate
from benchmarks.usage import parser_of
from nodes.formats.results import RESULT_FILES

HOUR_S = 3600
TENFOLD = {
    "duration": {"duration_s": 10 * HOUR_S},
    "channels": {"stations": 480, "vertical_only": 80, "boreholes": 60},
    "event rate": {"events_per_hour": 2000},
}


def case_command(program: Sequence[str], case: Path) -> list[object]:
    """What a case's sheet says to run."""
    sheet = json.loads((case / "case.json").read_text())
    files = [case / sheet["input"], "--stations", case / sheet["stations"], "--model", case / sheet["model"]]
    return [*program, sheet["command"], *files]


def in_turn(commands: Mapping[str, Sequence[object]], repeats: int) -> list[Cost]:
    """The run of median length of each. They alternate, so that a slow spell of the machine meets them all."""
    costs, found = {name: [] for name in commands}, {}
    for _ in range(repeats):
        for name, command in commands.items():
            with tempfile.TemporaryDirectory() as out:
                costs[name].append(measure([*command, "--out", out]))
                events = Path(out, "events.csv")
                found[name] = f"{len(events.read_text().splitlines()) - 1:6} events" if events.exists() else ""
    medians = [sorted(own)[len(own) // 2] for own in costs.values()]
    for name, cost in zip(commands, medians, strict=True):
        print(f"{name:28}{cost} {found[name]}", flush=True)
    return medians


def judge(name: str, value: float, limit: float) -> bool:
    print(f"  {name}: {value:.3g} (at most {limit:.3g}){'' if value <= limit else '  SHORT'}", flush=True)
    return value <= limit


def peer(folder: Path, options: argparse.Namespace) -> list[bool]:
    """Without a peer, ASP alone."""
    hour, other = simulate(folder / "hour", duration_s=HOUR_S), shlex.split(options.peer)
    commands = {"asp process": case_command(ASP, hour)}
    if other:
        commands |= {"peer process": case_command(other, hour), "peer trigger": [*other, "trigger", hour / "waveforms"]}
    ours, *theirs = in_turn(commands, options.repeats)
    limits = zip(list(commands)[1:], theirs, (1 / 3, 2), strict=False)
    held = [judge(f"time over {name}", ours.wall_s / cost.wall_s, limit) for name, cost, limit in limits]
    for case in options.cases:
        programs = {"asp": ASP, "peer": other} if other else {"asp": ASP}
        commands = {f"{name} on {case.name}": case_command(program, case) for name, program in programs.items()}
        ours, *theirs = in_turn(commands, options.repeats)
        held += [judge("time over the peer's", ours.wall_s / cost.wall_s, 1 / 2) for cost in theirs]
    return [*held, judge("seconds for asp --help", sorted(measure([*ASP, "--help"]).wall_s for _ in range(5))[2], 0.4)]


def scaling(folder: Path, options: argparse.Namespace) -> list[bool]:
    commands = {"the reference load": case_command(ASP, simulate(folder / "hour", duration_s=HOUR_S))}
    for name in options.only or TENFOLD:
        load = simulate(folder / name.replace(" ", "-"), **{"duration_s": HOUR_S} | TENFOLD[name])
        commands[f"ten times the {name}"] = case_command(ASP, load)
    once, *tenfold = in_turn(commands, options.repeats)
    held = []
    for name, cost in zip(options.only or TENFOLD, tenfold, strict=True):
        held.append(judge(f"{name}, time", cost.wall_s / once.wall_s, 11 if name == "duration" else 15))
        if name == "duration":
            held.append(judge(f"{name}, memory", cost.peak_bytes / once.peak_bytes, 1.2))
    return held


def nodes(folder: Path, options: argparse.Namespace) -> list[bool]:
    """The demo's four nodes, which also simulate."""
    command = [*ASP, "run", TOPOLOGY, f"--set=simulator.duration_s={HOUR_S}"]
    (cost,) = in_turn({"asp run": command}, options.repeats)
    return [judge("time over data time", cost.wall_s / HOUR_S, 1 / 30), judge("GB", cost.peak_bytes / 1e9, 1)]


def cluster(folder: Path, options: argparse.Namespace) -> list[bool]:
    """Ten hours on two Dask workers here, against a single run. The workers' CPU and memory are not counted."""
    import distributed

    command = case_command(ASP, simulate(folder / "duration", **TENFOLD["duration"]))
    places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        tempfile.TemporaryDirectory() as out,
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **places) as own,
    ):
        single = measure([*command, "--out", Path(out, "single")])
        shared = measure([*command, "--out", Path(out, "shared"), "--scheduler", own.scheduler_address])
        _, unlike, missing = filecmp.cmpfiles(Path(out, "single"), Path(out, "shared"), RESULT_FILES, shallow=False)
    print(f"single run {single.wall_s:.1f} s, two workers {shared.wall_s:.1f} s: {shared.wall_s / single.wall_s:.2f}")
    return [judge("result files that differ", len(unlike + missing), 0)]


def main() -> None:
    parser = parser_of(__doc__)
    benchmarks = {each.__name__: each for each in (peer, scaling, nodes, cluster)}
    parser.add_argument("benchmark", choices=benchmarks)
    parser.add_argument("--peer", default="", help="a program with ASP's `process` and `associate`, and `trigger`")
    parser.add_argument("--cases", type=Path, nargs="*", default=[], help="folders with a case.json")
    parser.add_argument("--only", choices=TENFOLD, nargs="*")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--loads", type=Path, help="a folder that keeps the simulated loads for the next run")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        # A short run fills the cache of compiled code, as any earlier use would have.
        measure([*case_command(ASP, simulate(Path(scratch, "warm"), duration_s=120)), "--out", Path(scratch, "out")])
        sys.exit(not all(benchmarks[options.benchmark](options.loads or Path(scratch), options)))


if __name__ == "__main__":
    main()
