"""Fits to an empirical variogram."""
