"""From samples to onsets."""
