"""The table of samplers. ``method="auto"`` tries the rows that serve a model in this order, fastest first."""

from jaxfields.domains import Grid
from jaxfields.models.afbf import AFBF, Elementary
from jaxfields.models.fbf import FBF, FGN
from jaxfields.samplers import rows_exact, rows_local, rows_points
from jaxfields.samplers.bands import grid as bands
from jaxfields.samplers.base import Sampler
from jaxfields.samplers.circulant import fbm
from jaxfields.samplers.spectral import choice as spectral
from jaxfields.samplers.spectral.plan import SpectralPlan

_ANGULAR = (FBF, AFBF, Elementary)

SAMPLERS = (
    Sampler("circulant", (FBF,), Grid, (1,), fbm.MotionPlan, fbm.build_motion),
    Sampler("circulant", (FGN,), Grid, (1,), fbm.NoisePlan, fbm.build_noise),
    Sampler("spectral", _ANGULAR, Grid, (2,), SpectralPlan, spectral.build),
    Sampler("bands", _ANGULAR, Grid, (2,), bands.BandsPlan, bands.build),
    *rows_exact.ROWS,
    *rows_points.ROWS,
    *rows_local.ROWS,
)
