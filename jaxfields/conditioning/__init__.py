"""Kriging, and conditional simulation by kriging the residuals of an unconditional sample."""
