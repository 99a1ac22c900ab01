"""Rows of the table of samplers."""

from jaxfields.samplers.base import Sampler

ROWS: tuple[Sampler, ...] = ()
