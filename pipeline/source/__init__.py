"""From what the workers measured to the size and mechanism of an event."""
