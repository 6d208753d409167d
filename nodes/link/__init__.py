"""The link between a node and the boss: its messages, its rules, and ZeroMQ under them."""
