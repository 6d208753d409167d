"""The ground when nothing happens."""

MICROSEISM_HZ = 1.5
"""Below this, the ocean is louder than a microearthquake."""
