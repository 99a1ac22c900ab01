"""Statistics beyond the spectrum: how far data are from Gaussian."""
