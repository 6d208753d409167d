"""What a topology must satisfy beyond the types of its values. No file is opened here."""

import re

from nodes.link.address import parse_address
from nodes.topology.conversion import Converter, Key
from nodes.topology.schema import SimulatorSource, SourceSettings, Topology

_NODE_NAME = re.compile(r"\w[\w-]{0,47}")
"""A name becomes a folder, a socket identity (255 bytes at most) and a step of a --set path."""

_RANGES = (  # section, low end, high end, and whether the range may be one value
    ("picker", "lowest_hz", "highest_hz", False),
    ("associator", "min_depth_km", "max_depth_km", False),
    ("simulator", "mw_min", "mw_max", True),
)


def check_rules(topology: Topology, written: Converter) -> None:
    _check_addresses(topology, written)
    _check_ranges(topology, written)
    for index, geophone in enumerate(topology.geophones):
        _check_channels(geophone.channels, written, ("geophones", index))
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


def _check_ranges(topology: Topology, written: Converter) -> None:
    for section, low_name, high_name, may_equal in _RANGES:
        settings = getattr(topology, section)
        low, high = (getattr(settings, name) if settings else None for name in (low_name, high_name))
        if low is not None and high is not None and (low > high if may_equal else low >= high):
            order = "not be above" if may_equal else "be below"
            raise written.error((section, low_name), f"({low:g}) must {order} {high_name} ({high:g})")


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
    _check_channels(source.channels, written, key)


def _check_channels(channels: tuple[str, ...], written: Converter, key: Key) -> None:
    for index, pattern in enumerate(channels):
        if pattern.count(".") != 3:
            raise written.error(
                (*key, "channels", index),
                f'must have the four parts NET.STA.LOC.CHA, such as "XX.*.*.HH?", not {pattern!r}',
            )
