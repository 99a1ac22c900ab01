"""Rasters on a map, and the size of their cells on the ground."""
