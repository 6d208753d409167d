"""`asp run`."""

from pathlib import Path
from typing import Annotated

import typer

from nodes.commands.options import Overrides, TopologyFile
from pipeline.errors import InputError


def run(
    topology_file: TopologyFile,
    node: Annotated[
        str | None, typer.Option("--node", metavar="NAME", help="Run only this node; `boss` names the boss.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="Folder for the results. Default: the `output` key.")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Start the boss and the nodes of a topology. Ctrl-C stops them; run again to resume."""
    from msgspec.structs import replace

    from nodes.launcher import prepare, run_alone, run_together
    from nodes.outcome import Outcome
    from nodes.topology.idle import name_idle_settings
    from nodes.topology.loading import load_topology

    prepare()
    topology = load_topology(topology_file, overrides)
    name_idle_settings(topology)
    if out is not None:
        topology = replace(topology, output=str(out.expanduser().absolute()))
    if not topology.nodes:
        raise InputError(f"{topology_file}: there is nothing to run, as it has no `nodes`")
    if node is not None:
        run_alone(topology, node)
    # A stop on request is how a standing network ends, and no failure.
    raise typer.Exit(int(run_together(topology) is Outcome.FAULTY))
