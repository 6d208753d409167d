"""All pickers on a case of single-station onsets and on a network's recording, as a Markdown table.

python benchmarks/pickers.py ONSETS NETWORK [--weights PHASENET.onnx]

Both folders hold waveforms/. ONSETS also has reference/picks.csv, and NETWORK stations.csv, model.csv and
reference/events.csv.
"""

import csv
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.usage import parser_of
from nodes.formats.picks import polarity, read_picks
from pipeline.records import Pick

WITHIN_NS, UNRELATED_NS = 100_000_000, 500_000_000
VOTE = "associator.window.nmin=4"  # the fewest stations that can locate from P alone
SHARMA = [
    f"picker.allen.{each}" for each in ("offset_s=2.2167", "min_crossings=150", "min_spread=0.9", "min_shape=0.9")
]
HIGH_PASS = "picker.lowest_hz=2"  # the classic detectors were made for short-period sensors
PICKERS = {
    "`asp`": ["picker.kind=asp"],
    "`xdetect`": ["picker.kind=xdetect"],
    "`allen`": ["picker.kind=allen"],
    "`allen`, Sharma's constants and tests": ["picker.kind=allen", *SHARMA],
    "`allen`, dynamic": ["picker.kind=allen", "picker.allen.trigger=dynamic"],
    **{f"`{kind}`, above 2 Hz": [f"picker.kind={kind}", HIGH_PASS] for kind in ("asp", "xdetect", "allen")},
}
HEADER = [
    *("Picker", "P", "S", "Polarity", "Extra picks"),
    *("Events", "Chance", "Listed"),
    *("Events, vote", "Chance, vote", "Listed, vote"),
]


def asp(*arguments: str | Path, settings: list[str]) -> None:
    flags = [word for each in settings for word in ("--set", each)]
    subprocess.run([sys.executable, "-m", "nodes", *arguments, *flags], check=True, stdout=subprocess.DEVNULL)


def picks_by_station(path: Path) -> dict[str, list[Pick]]:
    picks = defaultdict(list)
    for pick in (pick for group in read_picks(path).values() for pick in group):
        picks[pick.channel.station].append(pick)
    return picks


def onset_cells(case: Path, settings: list[str], out: Path) -> list[str]:
    asp("pick", case / "waveforms", "--out", out, settings=settings)
    listed, ours = picks_by_station(case / "reference" / "picks.csv"), picks_by_station(out / "picks.csv")
    timed, extra = {"P": [], "S": []}, 0
    for station, theirs in listed.items():
        for pick in theirs:
            near = (each for each in ours[station] if abs(each.time_ns - pick.time_ns) <= WITHIN_NS)
            timed[pick.phase].append(next((each for each in near if each.phase == pick.phase), None))
        extra += sum(all(abs(each.time_ns - pick.time_ns) > UNRELATED_NS for pick in theirs) for each in ours[station])
    shares = [sum(each is not None for each in own) / len(own) for own in timed.values()]
    signed = sum(each is not None and bool(polarity(each)) for each in timed["P"]) / len(timed["P"])
    return [*(f"{share:.0%}" for share in (*shares, signed)), str(extra)]


def network_cells(case: Path, settings: list[str], out: Path) -> Iterator[str]:
    files = "--stations", case / "stations.csv", "--model", case / "model.csv"
    more = "--reference", case / "reference" / "events.csv", "--sweep", "associator.kind=default,window"
    asp("tune", case / "waveforms", *files, *more, "--out", out, settings=[*settings, VOTE])
    with (out / "tune.csv").open() as file:
        for row in csv.DictReader(file):
            yield row["events"]
            yield f"{float(row['chance_events']):.1f}"
            yield f"{row['recalled']}/{row['reference_events']}"


def print_row(cells: list[str]) -> None:
    print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    parser = parser_of(__doc__)
    parser.add_argument("onsets", type=Path)
    parser.add_argument("network", type=Path)
    parser.add_argument("--weights", help="of the phasenet picker, which is left out without them")
    given = parser.parse_args()
    neural = {"`phasenet`": ["picker.kind=phasenet", f"picker.weights={given.weights}"]} if given.weights else {}
    print_row(HEADER)
    print_row(["---"] * len(HEADER))
    for name, settings in ({"`default`": []} | neural | PICKERS).items():
        with TemporaryDirectory() as scratch:
            out = Path(scratch)
            print_row([name, *onset_cells(given.onsets, settings, out), *network_cells(given.network, settings, out)])
