"""`asp status`."""

from pathlib import Path
from typing import Annotated

import typer

from nodes.commands.options import Overrides
from pipeline.errors import InputError


def status(
    target: Annotated[Path, typer.Argument(metavar="TOPOLOGY|DIR", help="A topology file, or its output folder.")],
    node: Annotated[
        str | None, typer.Option("--node", metavar="NAME", help="Show only this node; `boss` names the boss.")
    ] = None,
    channels: Annotated[
        bool, typer.Option("--channels", help="List every channel, not only those in trouble.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print all of it as one JSON object.")] = False,
    overrides: Overrides = None,
) -> None:
    """Show how a run on this host is doing. Exits with 1 if there is trouble or nothing runs."""
    import json

    import msgspec

    from nodes.status.inquiry import BOSS, inquire
    from nodes.status.text import lines
    from nodes.terminal import say

    output = target
    if not target.exists():
        raise InputError(f"{target}: no such topology file or output folder")
    if not target.is_dir():
        from nodes.topology.loading import load_topology

        topology = load_topology(target, overrides)
        output, names = Path(topology.output), [BOSS, *topology.nodes]
        if node is not None and node not in names:
            raise InputError(f"--node {node}: no such node; choose from {', '.join(names)}")
    elif overrides:
        raise InputError(f"--set needs a topology file, and {target} is a folder")
    snapshot = inquire(output, node)
    say(json.dumps(msgspec.to_builtins(snapshot)) if as_json else "\n".join(lines(snapshot, channels)))
    raise typer.Exit(int(bool(snapshot.troubles)))
