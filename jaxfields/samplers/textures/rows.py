"""This folder's rows in the table of samplers."""

from jaxfields.domains import Grid
from jaxfields.models.textures.mapped import Mapped
from jaxfields.samplers.base import Sampler
from jaxfields.samplers.textures import mapping

ROWS = (Sampler("mapped", (Mapped,), Grid, (1, 2, 3), mapping.MappedPlan, mapping.build, periodic=(False, True)),)
