"""`asp simulate`: a topology's simulated survey, written to files."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from nodes.commands.options import Out, Overrides, TopologyFile
from pipeline.errors import InputError

if TYPE_CHECKING:
    from nodes.sources.simulator import Simulator
    from nodes.topology.schema import Topology
    from pipeline.records import Packet

_MARK = ".simulated"  # lists the channels that a simulation wrote in this folder


def simulate(path: TopologyFile, out: Out, overrides: Overrides = None) -> None:
    """Write the waveforms, stations, model and true events of a topology's simulator."""
    from nodes.formats.miniseed import write_packets
    from nodes.formats.survey import write_metadata, write_truth
    from nodes.sources.simulator import Simulator
    from nodes.terminal import counted, progress, say
    from nodes.topology.earth import load_earth
    from nodes.topology.loading import load_topology

    topology = load_topology(path, overrides)
    if topology.simulator is None:
        raise InputError(f"{path}: there is no `simulator` section; `simulator: {{}}` will do")
    network, model = load_earth(topology)
    source = Simulator(topology.simulator, network, model)
    survey = source.survey
    _make_room(out, topology, source)
    write_metadata(out, survey, network, model)
    with progress("Simulating") as report:
        write_packets(_packets(source, report), out / "waveforms")
    visible, total = write_truth(out, survey, network, survey.true_events())
    scales, (low, high) = survey.scales, survey.mw_range
    record = (
        f"{counted(len(source.channels), 'channel')}, {scales.samples / scales.rate_hz:g} s at {scales.rate_hz:g} Hz"
    )
    events = counted(total, "event") + (f" drawn from Mw {low:g} to {high:g}, {visible:,} visible" if total else "")
    say(f"{record}; {events}. The files are in {out}, and the truth in {out / 'reference'}")


def _make_room(out: Path, topology: "Topology", source: "Simulator") -> None:
    """Only an earlier simulation is replaced, and then wholly, so that two never mix."""
    from nodes.formats.miniseed import file_stem
    from nodes.listing import listing

    written = [out / name for name in ("stations.csv", "stations.xml", "model.csv", "reference")]
    for given in filter(None, (topology.stations, topology.model)):
        if Path(given).resolve() in map(Path.resolve, written):
            raise InputError(f"{given}: the simulation reads this file and would replace it; choose another --out")
    mark, waveforms = out / _MARK, sorted((out / "waveforms").glob("*"))
    if mark.is_file():
        channels = mark.read_text(encoding="utf-8", errors="replace").splitlines()
        earlier = set(map(file_stem, channels))
        foreign = [file for file in waveforms if file.stem not in earlier]
    else:
        foreign = [file for file in written if file.exists()] + waveforms
    if foreign:
        names = listing((str(file.relative_to(out)) for file in foreign), 4)
        raise InputError(f"{out}: holds files that no simulation wrote ({names}); choose another --out")
    for file in waveforms:
        file.unlink()
    out.mkdir(parents=True, exist_ok=True)
    mark.write_text("".join(f"{channel}\n" for channel in source.channels), encoding="utf-8")


def _packets(source: "Simulator", report: Callable[[float], None]) -> Iterator["Packet"]:
    first_ns, last_ns = source.span_ns
    for packets, tick in source.batches():
        yield from packets
        report(min(1.0, (tick.until_ns - first_ns) / (last_ns - first_ns)))
