"""The one YAML file that describes a network and its processing."""
