"""Turning bands: a weighted sum of 1-D fractional Brownian motions (Biermé, Moisan and Richard, 2015)."""
