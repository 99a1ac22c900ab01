"""Fits to a power spectrum, and the likelihood of data."""
