"""Runs a topology: the boss and every node as processes, or one of them in this process."""

import logging
import os
import socket
from contextlib import nullcontext
from typing import NoReturn

from nodes.console.port import take_port
from nodes.family import Family
from nodes.job import BOSS, Job, leave, perform
from nodes.link.address import address_of, listen, parse_address
from nodes.outcome import HOW_TO_RESUME, Outcome
from nodes.status.journal import Once
from nodes.status.systemd import watchdog_every_s
from nodes.terminal import say
from nodes.topology.schema import Topology
from pipeline.errors import InputError

_STOPPED_LIVE = "Stopped. The same command goes on from here, with what the sources and the spools still hold."
_THREAD_POOLS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_once = Once()


def prepare() -> None:
    """Set this process up for a run. Call it before NumPy is imported."""
    # The processes share out the cores, and a BLAS pool in each would only spin.
    os.environ.update(dict.fromkeys(_THREAD_POOLS, "1"))
    for handler in logging.getLogger().handlers:
        handler.addFilter(_once)


def run_alone(topology: Topology, name: str) -> NoReturn:
    """Be the boss or one node in this process, and exit."""
    if name != BOSS and name not in topology.nodes:
        raise InputError(f"--node {name}: no such node; choose from {', '.join([BOSS, *topology.nodes])}")
    if not (address := topology.boss.address):
        raise InputError("--node needs `boss.address` in the topology, so that the nodes can find the boss")
    listener = listen(topology.boss.listen or address).detach() if name == BOSS else -1
    web = _console_port(topology) if name == BOSS else None
    _once.live = live = topology.live if name == BOSS else topology.nodes[name].live
    outcome = perform(
        Job(topology, name, address, listener, beat_every_s=watchdog_every_s(), web=web.detach() if web else -1)
    )
    if outcome is Outcome.STOPPED:
        say(_STOPPED_LIVE if live else HOW_TO_RESUME)
    leave(int(outcome is Outcome.FAULTY))


def run_together(topology: Topology) -> Outcome:
    """Launch it, and say how to go on after a stop."""
    if (outcome := launch(topology)) is Outcome.STOPPED:
        say(_STOPPED_LIVE if topology.live else HOW_TO_RESUME)
    return outcome


def launch(topology: Topology) -> Outcome:
    """Run the whole topology here, until the boss is done or a signal comes. Raises what a child found wrong."""
    if topology.picker.kind != "default":  # its files and packages are tried once, before any process starts
        from nodes.pickers import picker_factory

        picker_factory(topology.picker)
    with (
        listen(topology.boss.listen or topology.boss.address) as listener,
        _console_port(topology) or nullcontext() as web,
    ):
        address = address_of(listener)
        jobs = [Job(topology, BOSS, listener=listener.fileno(), together=True, web=web.fileno() if web else -1)]
        jobs += [Job(topology, name, address, together=True) for name in topology.nodes]
        _once.live = topology.live
        return Family(topology.live).run(jobs)


def _console_port(topology: Topology) -> socket.socket | None:
    return take_port(parse_address(topology.boss.web), "--set boss.web=HOST:PORT") if topology.boss.web else None
