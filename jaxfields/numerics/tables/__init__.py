"""Functions that are worked out once on a few nodes, and then read by interpolation."""
