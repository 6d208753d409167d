"""Where things are and how waves travel: coordinates, stations and velocity models."""
