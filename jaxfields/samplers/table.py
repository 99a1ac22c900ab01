"""The table of samplers. ``method="auto"`` tries the rows that serve a model in this order, fastest first."""

from jaxfields.domains import Grid, Points
from jaxfields.models.afbf import AngularModel
from jaxfields.models.afbf3d import AFBF3D
from jaxfields.models.base import DensityModel, Model
from jaxfields.models.fbf import FBF, FGN
from jaxfields.models.local.anisotropic import GAFBF, LAFBF
from jaxfields.models.local.base import LocalModel
from jaxfields.models.local.multifractional import MBF
from jaxfields.models.local.warped import Warped
from jaxfields.models.operator_scaling import OperatorScaling
from jaxfields.models.poisson import FractionalPoisson
from jaxfields.models.sheet import BrownianSheet
from jaxfields.models.spectra.base import SpectrumModel
from jaxfields.models.stationary import StationaryModel
from jaxfields.models.sums import Sum
from jaxfields.models.textures.mapped import Mapped
from jaxfields.models.textures.texture import Texture
from jaxfields.samplers import cholesky, poisson, sums, vecchia
from jaxfields.samplers.bands import grid as grid_bands
from jaxfields.samplers.bands import points as point_bands
from jaxfields.samplers.base import Sampler
from jaxfields.samplers.circulant import fbm, scaling, sheet, stationary, stein, turned
from jaxfields.samplers.local import bands as local_bands
from jaxfields.samplers.local import kriging, warped
from jaxfields.samplers.local.isotropic import BandLevels, CirculantLevels, SpectralLevels
from jaxfields.samplers.scattered import plan as scattered
from jaxfields.samplers.spectral import choice as spectral
from jaxfields.samplers.spectral import density, periodic
from jaxfields.samplers.spectral.plan import SpectralPlan
from jaxfields.samplers.textures import descent, mapping, marginal
from jaxfields.samplers.unbounded import plan as endless

_ANGULAR = (AngularModel,)
_ANYWHERE = (Grid, Points)

SAMPLERS = (
    Sampler("octaves", (DensityModel, Mapped), Grid, (1, 2, 3), endless.UnboundedPlan, endless.build, unbounded=True),
    Sampler("circulant", (FBF,), Grid, (1,), fbm.MotionPlan, fbm.build_motion),
    Sampler("circulant", (FGN,), Grid, (1,), fbm.NoisePlan, fbm.build_noise),
    Sampler("spectral", _ANGULAR, Grid, (2,), SpectralPlan, spectral.build),
    Sampler("bands", _ANGULAR, Grid, (2,), grid_bands.BandsPlan, grid_bands.build),
    Sampler("circulant", (FBF,), Grid, (2,), scaling.ScalingPlan, scaling.build),
    Sampler("circulant", (FBF,), Grid, (3,), stein.SteinPlan, stein.build),
    Sampler("circulant", (OperatorScaling,), Grid, (2, 3), scaling.ScalingPlan, scaling.build),
    Sampler("circulant", (StationaryModel,), Grid, (1, 2, 3), stationary.StationaryPlan, stationary.build),
    Sampler("circulant", (BrownianSheet,), Grid, (1, 2, 3), sheet.SheetPlan, sheet.build),
    Sampler("sum", (Sum,), _ANYWHERE, (1, 2, 3), sums.SumPlan, sums.build, periodic=(False, True)),
    Sampler("spectral", (SpectrumModel,), Grid, (1, 2, 3), density.DensityPlan, density.build),
    Sampler("spectral", (DensityModel,), Grid, (1, 2, 3), periodic.PeriodicPlan, periodic.build, periodic=(True,)),
    Sampler("mapped", (Mapped,), Grid, (1, 2, 3), mapping.MappedPlan, mapping.build, periodic=(False, True)),
    Sampler("mapped", (Mapped,), Points, (1, 2, 3), marginal.PointwisePlan, marginal.build),
    Sampler("descent", (Texture,), Grid, (1, 2), descent.DescentPlan, descent.build, periodic=(False, True)),
    Sampler("poisson", (FractionalPoisson,), Grid, (1, 2), poisson.GridPlan, poisson.build_grid),
    Sampler("poisson", (FractionalPoisson,), Points, (1, 2), poisson.ScatteredPlan, poisson.build_scattered),
    # Ahead of the bands on points, so that "auto" is exact on a few of them.
    Sampler("cholesky", (*_ANGULAR, AFBF3D), _ANYWHERE, (2, 3), cholesky.CholeskyPlan, cholesky.build_if_few),
    Sampler("bands", _ANGULAR, Points, (2,), point_bands.PointsPlan, point_bands.build),
    Sampler("bands", (FBF, AFBF3D), _ANYWHERE, (3,), point_bands.PointsPlan, point_bands.build),
    Sampler("circulant", (MBF,), Grid, (1,), CirculantLevels, CirculantLevels.build),
    Sampler("spectral", (MBF,), Grid, (2,), SpectralLevels, SpectralLevels.build),
    Sampler("bands", (MBF,), Grid, (2,), BandLevels, BandLevels.build),
    Sampler("bands", (LAFBF, GAFBF), Grid, (2,), local_bands.DirectionalPlan, local_bands.build),
    Sampler("bands", (Warped,), Grid, (2,), warped.WarpedPlan, warped.build),
    Sampler("cholesky", (LocalModel,), _ANYWHERE, (1, 2, 3), cholesky.CholeskyPlan, cholesky.build),
    Sampler("kriging", (MBF, LAFBF, GAFBF), Grid, (1, 2), kriging.KrigedPlan, kriging.build),
    # This row serves every Gaussian model on a few thousand points, so add the row of a faster sampler above it.
    cholesky.GaussianSampler("cholesky", (Model,), _ANYWHERE, (1, 2, 3), cholesky.CholeskyPlan, cholesky.build),
    # For domains that are too large for Cholesky.
    Sampler("turned", (OperatorScaling,), Grid, (2,), turned.TurnedPlan, turned.build),
    Sampler("lines", (StationaryModel, SpectrumModel), _ANYWHERE, (1, 2, 3), scattered.LinesPlan, scattered.build),
    # It has no estimate of its error to hold to a tolerance, so it must be asked for.
    cholesky.GaussianSampler("vecchia", (Model,), _ANYWHERE, (1, 2, 3), vecchia.VecchiaPlan, vecchia.build, auto=False),
)
