"""Models that are given by their spectral density, and what sampling on a grid does to a density."""
