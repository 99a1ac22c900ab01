"""Rows of the table of samplers, for the local models."""

from jaxfields.domains import Grid, Points
from jaxfields.models.local.anisotropic import GAFBF, LAFBF
from jaxfields.models.local.base import LocalModel
from jaxfields.models.local.multifractional import MBF
from jaxfields.models.local.warped import Warped
from jaxfields.samplers.base import Sampler
from jaxfields.samplers.local import bands, exact, kriging, warped
from jaxfields.samplers.local.isotropic import BandLevels, CirculantLevels, SpectralLevels

ROWS: tuple[Sampler, ...] = (
    Sampler("circulant", (MBF,), Grid, (1,), CirculantLevels, CirculantLevels.build),
    Sampler("spectral", (MBF,), Grid, (2,), SpectralLevels, SpectralLevels.build),
    Sampler("bands", (MBF,), Grid, (2,), BandLevels, BandLevels.build),
    Sampler("bands", (LAFBF, GAFBF), Grid, (2,), bands.DirectionalPlan, bands.build),
    Sampler("bands", (Warped,), Grid, (2,), warped.WarpedPlan, warped.build),
    Sampler("cholesky", (LocalModel,), (Grid, Points), (1, 2, 3), exact.LocalCholeskyPlan, exact.build),
    Sampler("kriging", (MBF, LAFBF, GAFBF), Grid, (1, 2), kriging.KrigedPlan, kriging.build),
)
