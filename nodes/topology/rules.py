"""What a topology must satisfy beyond the types of its values. No file is opened here."""

import re

from nodes.topology.addresses import parse_address
from nodes.topology.conversion import Converter, Key
from nodes.topology.schema import SimulatorSource, SourceSettings, Topology

_NODE_NAME = re.compile(r"\w[\w-]{0,47}")
"""A name becomes a folder, a socket identity (255 bytes at most) and a step of a --set path."""


def check_rules(topology: Topology, written: Converter) -> None:
    _check_addresses(topology, written)
    if simulator := topology.simulator:  # unlike other ranges, its sizes may be all the same
        low, high = simulator.mw_min, simulator.mw_max
        if low is not None and high is not None and low > high:
            raise written.error(("simulator", "mw_min"), f"({low:g}) must not be above mw_max ({high:g})")
    folders: dict[str, str] = {}
    for name, node in topology.nodes.items():
        key = ("nodes", name)
        if not _NODE_NAME.fullmatch(name):
            raise written.error(key, "is no name for a node: use up to 48 letters, digits, _ and -, with no - first")
        if name.casefold() == "boss":
            raise written.error(key, "is no name for a node: `--node boss` names the boss")
        if (twin := folders.setdefault(name.casefold(), name)) != name:
            raise written.error(key, f"differs from '{twin}' only by case, so on some disks they would share a folder")
        for index, source in enumerate(node.sources):
            _check_source(source, topology, written, (*key, "sources", index))


def _check_addresses(topology: Topology, written: Converter) -> None:
    for name in ("address", "listen", "web"):
        if (text := getattr(topology.boss, name)) is None:
            continue
        with written.blaming(("boss", name)):
            if not parse_address(text).loopback and name != "web":
                raise ValueError(
                    f"is {text}, which is not loopback. The link has no encryption or keys, so anyone who reached it "
                    "could forge measurements. Use 127.0.0.1, [::1] or localhost, and an SSH tunnel between hosts"
                )


def _check_source(source: SourceSettings, topology: Topology, written: Converter, key: Key) -> None:
    if isinstance(source, SimulatorSource) and topology.simulator is None:
        raise written.error(key, "is a simulator, which needs a top-level `simulator` section; `simulator: {}` will do")
    for index, pattern in enumerate(source.channels):
        if pattern.count(".") != 3:
            raise written.error(
                (*key, "channels", index),
                f'must have the four parts NET.STA.LOC.CHA, such as "XX.*.*.HH?", not {pattern!r}',
            )
