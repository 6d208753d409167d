"""The flags that several commands share. One that is given no default is required."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from nodes.topology.schema import Topology

TopologyFile = Annotated[Path, typer.Argument(metavar="TOPOLOGY", help="The YAML file that describes the network.")]
Waveforms = Annotated[list[str], typer.Argument(metavar="WAVEFORMS...", help="Files, folders or globs.")]
Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="Folder for the results.")]
Stations = Annotated[
    Path | None, typer.Option("--stations", metavar="FILE", help="StationXML, dataless SEED, FDSN text or CSV.")
]
Model = Annotated[
    Path | None,
    typer.Option("--model", metavar="FILE", help="Velocity model CSV. Default: Vp 5 km/s and Vp/Vs 1.7 throughout."),
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a topology key by its dotted path. May be repeated."),
]


def topology_from_flags(
    stations: Path | None,
    model: Path | None,
    out: Path,
    overrides: Sequence[str] | None,
    waveforms: Sequence[str | Path] = (),
) -> "Topology":
    """The topology that a command's flags stand for. Waveforms become the one source of the node `local`."""
    from nodes.topology.idle import name_idle_settings
    from nodes.topology.loading import with_overrides
    from nodes.topology.schema import FilesSource, NodeSettings, Topology

    source = FilesSource(path=tuple(map(str, waveforms)))
    topology = Topology(
        stations=None if stations is None else str(stations),
        model=None if model is None else str(model),
        output=str(out),
        nodes={"local": NodeSettings(sources=(source,))} if waveforms else {},
    )
    topology = with_overrides(topology, overrides)
    name_idle_settings(topology)
    return topology
