"""Mathematics that knows nothing of hybrid systems."""
