"""The problems. A function maps `n x d` points on the unit cube to `n x outputs` values."""
