"""From the picks of one event to its hypocentre."""
