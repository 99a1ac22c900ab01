"""Choosing, from a power spectrum, the `SelfAffine` that describes it.

Dozens of small fits are compared, each on a table of a few hundred cells. They run in NumPy, so nothing compiles.
Lengths here are in units of the finest spacing, and the data have unit size.
"""
