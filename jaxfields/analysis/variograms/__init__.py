"""Variograms of grids and of scattered points, their errors, and the test of isotropy."""
