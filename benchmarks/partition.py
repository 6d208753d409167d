"""A boss and three live nodes in network namespaces, with keys, 10% packet loss each way and a 60 s partition.

sudo .venv/bin/python benchmarks/partition.py            one node is cut off, and the boss goes on without it
sudo .venv/bin/python benchmarks/partition.py --cut 3    the boss is cut off from all

Each node reads a SeedLink server on its own host. Exits with 0 if the catalogue is that of `asp process` on the same
samples. The loss is netem's where the kernel has it, else a relay's between TUN devices; probes measure it throughout.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.lossy_network import HERE, Host, has_netem, isolate
from benchmarks.usage import parser_of
from tests.field import ASP, MOST_M, MOST_S, Field, Subscriber, assert_same_events
from tests.tables import rows

ROOT = Path(__file__).resolve().parents[1]
NODES = ("one", "two", "three")
START, START_NS, DURATION_S, SPEED = "2025-01-01T00:00:00Z", 1_735_689_600 * 10**9, 600, 4
LOSS, PARTITION_AT_S, PARTITION_S = 0.1, 40, 60
LAST_S = 12
"""A live node cannot know that its data has ended, so its mark stays a few seconds short."""
SEEDLINK_PORT, FEED = 18000, "127.0.0.1:7601"


def prepare(folder: Path, seed: int) -> None:
    """Simulate the survey, and process it undisturbed."""
    survey = {"seed": seed, "stations": 12, "aperture_km": 5, "start": START, "duration_s": DURATION_S}
    survey |= {"events_per_hour": 120, "timing": "regular"}
    topology = {"simulator": survey, "nodes": {"all": {"sources": [{"kind": "simulator"}]}}}
    (folder / "survey.yaml").write_text(json.dumps(topology))
    for words in (
        "simulate survey.yaml --out survey",
        "process survey/waveforms --stations survey/stations.xml --model survey/model.csv --out undisturbed",
    ):
        subprocess.run([*ASP, *words.split()], cwd=folder, check=True, stdout=subprocess.DEVNULL)


def lay_out(folder: Path) -> Field:
    stations = [f"{row['network']}.{row['station']}.*.*" for row in rows(folder / "survey" / "stations.csv")]
    source = {"kind": "seedlink", "address": f"127.0.0.1:{SEEDLINK_PORT}", "start": START}
    nodes = {name: {"sources": [{**source, "channels": stations[i :: len(NODES)]}]} for i, name in enumerate(NODES)}
    earth = {"stations": "survey/stations.xml", "model": "survey/model.csv"}
    return Field(
        folder, **earth, boss={"address": f"{HERE}:7600", "feed": FEED}, security={"keys": "keys"}, nodes=nodes
    )


def play(field: Field, hosts: dict[str, Host], cut: tuple[str, ...]) -> tuple[float, float, float, float]:
    """Returns when the data began, the partition began and ended, and the boss had caught up with it."""
    for name, host in hosts.items():
        host.set_loss(LOSS)
        field.prefixes[name] = host.prefix
        server = ["-m", "tests.seedlink_server", field.folder / "survey" / "waveforms", f"--port={SEEDLINK_PORT}"]
        subprocess.Popen([*host.prefix, sys.executable, *server, f"--speed={SPEED}"], cwd=ROOT, stdout=subprocess.PIPE)
    began_s = time.monotonic()
    field.start(*NODES, "boss")
    time.sleep(PARTITION_AT_S)
    for name in cut:
        hosts[name].set_loss(1)
    cut_s = time.monotonic()
    time.sleep(PARTITION_S)
    healed_s = time.monotonic()
    for name in cut:
        hosts[name].set_loss(LOSS)
    field.wait_until_stored(START_NS + round((healed_s - began_s) * SPEED * 1e9))
    caught_up_s = time.monotonic()
    field.wait_until_stored(START_NS + (DURATION_S - LAST_S) * 10**9)
    return began_s, cut_s, healed_s, caught_up_s


def check_links(hosts: dict[str, Host], cut: tuple[str, ...], began_s: float, cut_s: float, healed_s: float) -> None:
    for name, host in hosts.items():
        spans_s = [(began_s, cut_s - 1), (healed_s + 1, time.monotonic() - 1), *[(cut_s, healed_s)] * (name not in cut)]
        sent, arrived, back = map(sum, zip(*(host.probes(*span_s) for span_s in spans_s), strict=True))
        losses = 1 - arrived / sent, 1 - back / arrived
        print(f"loss to node {name:5}     {losses[0]:.1%}, and {losses[1]:.1%} back  ({sent} probes)")
        assert all(abs(each - LOSS) < LOSS / 5 for each in losses), "the loss is not what was asked for"
    for name in cut:
        sent, _, back = hosts[name].probes(cut_s, healed_s - 0.1)
        print(f"partition of {name:5}     {healed_s - cut_s:.1f} s  ({back} of {sent} probes answered)")
        assert not back, "the partition leaks"


def main() -> None:
    parser = parser_of(__doc__)
    parser.add_argument("--cut", type=int, choices=(1, 2, 3), default=1, help="how many nodes")
    parser.add_argument("--seed", type=int, default=0, help="of the survey")
    options = parser.parse_args()
    isolate()
    netem, cut = has_netem(), NODES[: options.cut]
    print(f"packets dropped by     {'netem' if netem else 'a relay between TUN devices'}", flush=True)
    hosts = {name: Host(number, netem) for number, name in enumerate(NODES)}
    with tempfile.TemporaryDirectory() as scratch:
        prepare(folder := Path(scratch), options.seed)
        with lay_out(folder) as field:
            field.asp("keys", "--subscriber", "test").check_returncode()
            with Subscriber(FEED, folder / "keys") as subscriber:
                began_s, cut_s, healed_s, caught_up_s = play(field, hosts, cut)
                field.stop("boss", *NODES)
            check_links(hosts, cut, began_s, cut_s, healed_s)
            print(f"caught up              {caught_up_s - healed_s:.1f} s after the partition")
            found, wanted = (len(rows(each / "events.csv")) for each in (field.out, folder / "undisturbed"))
            print(f"events                 {found}, and {wanted} undisturbed; {field.count_revised()} revised late")
            worst_s, worst_m = assert_same_events(field.out, folder / "undisturbed")
            print(f"largest difference     {worst_s:.6f} s, {worst_m:.3f} m  (at most {MOST_S} s, {MOST_M} m)")
            subscriber.assert_agrees(field.out)
            print("the feed's subscriber  ends with the same events, each under one id")


if __name__ == "__main__":
    main()
