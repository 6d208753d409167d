"""The status of an output folder, from whichever processes of this host have one."""

import time
from pathlib import Path

from msgspec.structs import replace

from nodes.status import desk
from nodes.status.records import Snapshot, Trouble
from nodes.terminal import clock, span
from pipeline.errors import InputError
from pipeline.records import NS_PER_S

BOSS = "boss"


def inquire(output: Path, node: str | None = None) -> Snapshot:
    """Blocks. The boss's view where it runs here, else the nodes' own, else what was last saved."""
    spools = sorted(path for path in output.glob("spool/*") if path.is_dir() and node in (None, path.name))
    boss = _of(output, BOSS)
    if boss.running:
        return _only(boss, node) if node else boss
    own = [_of(path, path.name) for path in spools]
    has_boss = boss.taken_ns is not None or (output / "catalog.sqlite").exists()
    if any(each.running for each in own) or (own and not has_boss):
        return _merged(own, boss.troubles[:1] if has_boss and node is None else ())
    if node and boss.taken_ns is not None:
        return replace(only := _only(boss, node), troubles=tuple(dict.fromkeys((boss.troubles[0], *only.troubles))))
    if not has_boss and not (output / desk.SOCKET_NAME).exists():
        text = f"nothing is running in {output}, or it is still starting"
        return Snapshot(running=False, troubles=(Trouble("down", node or "", text),))
    return boss


def _of(folder: Path, name: str) -> Snapshot:
    """Where the process gives no answer, the first trouble says so."""
    who = "the boss" if name == BOSS else f"node {name}"
    try:
        if snapshot := desk.ask(folder):
            return snapshot
        text = f"{who} is not running in {folder}, or is still starting"
    except TimeoutError:
        text = f"{who} runs in {folder} but gives no answer: it is compiling, very busy or locked up"
    snapshot = desk.saved(folder) or Snapshot()
    if snapshot.taken_ns is not None:
        age = span((time.time_ns() - snapshot.taken_ns) / NS_PER_S)
        text += f". Its last status is {age} old, from {clock(snapshot.taken_ns)[:19]}Z"
    return replace(snapshot, running=False, troubles=(Trouble("down", name, text), *snapshot.troubles))


def _merged(views: list[Snapshot], troubles: tuple[Trouble, ...]) -> Snapshot:
    running = any(each.running for each in views)
    for place, view in enumerate(views):
        if running and not view.running:  # what is old must not pass for the present
            nodes = tuple(replace(each, state="not running", lag_s=None, vitals=None) for each in view.nodes)
            views[place] = Snapshot(troubles=view.troubles[:1], nodes=nodes)
    return Snapshot(
        running=running,
        taken_ns=max((each.taken_ns for each in views if each.taken_ns is not None), default=None),
        troubles=(*troubles, *(each for view in views for each in view.troubles)),
        nodes=tuple(each for view in views for each in view.nodes),
        channels=tuple(each for view in views for each in view.channels),
    )


def _only(snapshot: Snapshot, name: str) -> Snapshot:
    names = [BOSS, *(each.name for each in snapshot.nodes)]
    if name not in names:
        raise InputError(f"--node {name}: no such node; choose from {', '.join(names)}")
    troubles = tuple(each for each in snapshot.troubles if each.node == name)
    nodes = tuple(each for each in snapshot.nodes if each.name == name)
    return replace(
        snapshot,
        troubles=troubles,
        boss=snapshot.boss if name == BOSS else None,
        nodes=nodes,
        channels=tuple(each for each in snapshot.channels if each.node == name),
        clocks=tuple(each for each in snapshot.clocks if each.node == name),
    )
