"""What `asp invert` reads, writes and revises. `asp locate` reads its events the same way."""
