"""Estimates of the Hurst index that need no model."""
