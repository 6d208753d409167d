"""Synthetic networks, earthquakes and waveforms with known truth."""
