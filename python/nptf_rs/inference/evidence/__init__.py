"""ln Z from posterior draws, and whether to trust it."""
