"""How the boss or a node ends."""

from enum import IntEnum

HOW_TO_RESUME = "Stopped before the end; run the same command again to resume."
PARTNER_LOST = 12
"""The exit status of a boss whose second process has gone. The launcher names it, and treats it as a crash."""


class Outcome(IntEnum):
    """Also the exit status of a child of the launcher. Any other status is a crash."""

    DONE = 0
    STOPPED = 10
    FAULTY = 11
    """It ran to the end, but parts failed on the way."""
