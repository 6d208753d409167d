"""The waveforms that are kept: cut-outs of events at the boss, and a ring of recent data at a node."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from nodes.formats.times import time_name

if TYPE_CHECKING:
    from pipeline.records import Disturbance

CUTOUTS = "cutouts"
"""The folder in the output."""
OWN_PREFIX = ".asp-"
"""Of the files that ASP keeps among waveforms for itself."""
CUTOUTS_MARK = f"{OWN_PREFIX}cutouts"
"""Tells that folder from any other, and holds the version of its layout."""
DISTANT_PREFIX = "distant-"


def cutout_name(disturbance: "Disturbance") -> str:
    """Its folder among the cut-outs, as in distant-20120814-030751-200; empty unless it is marked for keeping."""
    return DISTANT_PREFIX + time_name(disturbance.time_ns) if disturbance.keep_ns else ""


def is_cutouts(path: Path) -> bool:
    return path.name == CUTOUTS and os.path.exists(path / CUTOUTS_MARK)  # noqa: PTH110
