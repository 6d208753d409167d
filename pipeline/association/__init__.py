"""From the onsets of a network to events."""
