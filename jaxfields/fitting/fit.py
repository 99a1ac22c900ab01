"""Fitting a model to a statistic of the data."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

from jaxfields.analysis.spectra.power import PowerSpectrum
from jaxfields.analysis.variograms.observed import EmpiricalVariogram
from jaxfields.fitting.joint import Observed, Several, fit_jointly
from jaxfields.fitting.likelihood.likelihood import Likelihood
from jaxfields.fitting.minimise import choose_optimiser
from jaxfields.fitting.parametrisation import as_nugget
from jaxfields.fitting.result import FitResult
from jaxfields.fitting.spectra.fit import fit_spectrum
from jaxfields.fitting.variograms.passes import fit_variogram
from jaxfields.models.base import Model, VariogramModel, check_model
from jaxfields.numerics.arrays import ArrayLike
from jaxfields.numerics.checks import check_choice
from jaxfields.numerics.tracing import numpy_promotion

if TYPE_CHECKING:
    import optax


@numpy_promotion()
def fit(
    model: Model,
    observed: "Likelihood | EmpiricalVariogram | PowerSpectrum | Sequence[Observed]",
    *,
    fixed: str | Sequence[str] = (),
    nugget: bool | ArrayLike = False,
    weighting: str = "auto",
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int | None = None,
) -> FitResult:
    """Adjust a model's parameters to a likelihood, a variogram or a power spectrum, and give their errors.

    A `likelihood` gives the smallest errors, which come from its Fisher information, and an ``aic``.
    For a variogram it minimises ``rᵀ Σ⁻¹ r``, where r is the observed less the expected values. For a spectrum it
    maximises the debiased Whittle likelihood. Parameters stay in range by construction.
    It works under ``jit`` and ``vmap``, and the fitted model is differentiable in the data.
    docs/methods/fitting.md gives the method.

    Args:
        model: the family to fit, and where to start. A neutral start will do, and its scale does not matter.
            Where h varies, a smooth topothesy is fitted on a log scale and comes back inside `Exp`.
        observed: from `likelihood`, for any Gaussian model; from `empirical_variogram`; or from `power_spectrum`, for
            a model with a spectral density. A list of them is taken as independent data from one model and one nugget,
            such as one specimen at several magnifications. Variograms in a list get the robust weights.
        fixed: the parameters to hold, by name: ``"hurst"``, ``"topothesy.mean"``. Breaks, a cut-off and
            detail are always held.
        nugget: ``True`` to fit the variance of added white noise, or its known value.
        weighting: of a variogram. ``"optimal"`` takes Σ from the Gaussian model, and needs a grid with nothing missing.
            ``"robust"`` weights each octave of lags alike, and takes errors from blocks of the data.
            ``"auto"`` is optimal where it can be and the model fits, and robust otherwise.
        optimizer: any optax optimiser, in place of Levenberg–Marquardt.
        max_steps: for each of the two weightings; 200 by default, or 3000 with another optimiser.

    >>> import jax, jaxfields as jf
    >>> path = jf.sample(jax.random.key(0), jf.FBF(0.3), jf.Grid(4096))
    >>> result = jf.fit(jf.FBF(0.5), jf.empirical_variogram(path))
    >>> bool(result.converged and abs(result.model.hurst - 0.3) < 4 * result.stderr.hurst)
    True
    """
    check_model(model)
    names = [fixed] if isinstance(fixed, str) else list(fixed)
    known_nugget, optimiser = as_nugget(nugget), choose_optimiser(optimizer, max_steps)
    several = isinstance(observed, list | tuple)
    parts = tuple(cast(Sequence[Observed], observed)) if several else (cast(Observed, observed),)
    if not parts:
        raise ValueError("observed must hold at least one set of data")
    for part in parts:
        if not isinstance(part, Likelihood | EmpiricalVariogram | PowerSpectrum):
            makers = "likelihood(data), empirical_variogram(data) or power_spectrum(data)"
            raise TypeError(f"observed must come from {makers}; got {type(part).__name__}")
    if several or isinstance(observed, Likelihood):
        check_choice("weighting, for a likelihood or a list,", weighting, ("auto",))
        return fit_jointly(model, parts, names, known_nugget, optimiser).about(Several(parts) if several else parts[0])
    check_model(model, VariogramModel)
    assert isinstance(model, VariogramModel)
    if isinstance(observed, EmpiricalVariogram):
        return fit_variogram(model, observed, names, known_nugget, weighting, optimiser)
    check_choice("weighting, for a power spectrum,", weighting, ("auto", "optimal"))
    return fit_spectrum(model, cast(PowerSpectrum, observed), names, known_nugget, optimiser)
