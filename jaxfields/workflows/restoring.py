"""Filling, denoising, deblurring and refining gridded data, under a fitted or a given prior."""

import os
from typing import TYPE_CHECKING, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Key

from jaxfields.analysis.data import DataLike, Spacing, host_data
from jaxfields.analysis.defects.background import known_box
from jaxfields.analysis.labels import descending_axes, own_spacing
from jaxfields.conditioning.lattice.images import ImagePosterior, PosteriorMoments
from jaxfields.conditioning.observations import MAX_TARGETS, KrigingData, placed
from jaxfields.conditioning.posterior import MAX_VALUES, if_converged
from jaxfields.conditioning.routes import LEAST_KNOWN, posterior_of
from jaxfields.domains import Grid
from jaxfields.io.read import read
from jaxfields.models.base import DensityModel, Model
from jaxfields.models.spectra.self_affine import SelfAffine
from jaxfields.models.sums import has_density
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import Array, ArrayLike, Numbers, namespace
from jaxfields.numerics.checks import NON_NEGATIVE, as_count, as_number, check_size
from jaxfields.numerics.display import Printable, figures, html_table
from jaxfields.numerics.missing import unwrap
from jaxfields.numerics.notices import Notice, Refusal, warn
from jaxfields.numerics.threads import one_blas_thread
from jaxfields.numerics.tracing import eagerly, is_concrete, numpy_promotion
from jaxfields.numerics.trees import replace
from jaxfields.numerics.white_noise import check_key
from jaxfields.samplers.sampling import batch_indices
from jaxfields.workflows.model_selection.prior import fit_prior
from jaxfields.workflows.model_selection.sparse_prior import fit_sparse_prior, is_sparse

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEW_POINTS = 2500  # these are kriged directly, and are too few to show a local amplitude


class Restoration(Printable):
    """What `restore` returns: the posterior of the field behind the data.

    Attributes:
        mean, variance: of the noise-free field. Each side is ``zoom`` times as long as the data's.
        grid: where those values lie, if the data's first point is at the origin.
        model, nugget: the prior, and the variance of the data's noise.
        blur: the standard deviation of the blur that was undone, or 0.

    >>> import jaxfields as jf
    >>> print(f"{restore([1.0, np.nan, 5.0], jf.FBF(0.5)).mean[1]:.1f}")
    3.0
    """

    mean: jax.Array
    variance: jax.Array
    model: Model
    nugget: Array
    blur: Numbers
    grid: Grid
    _data: Array  # NaN where missing
    _lattice: tuple[ImagePosterior, PosteriorMoments] | None
    _flipped: tuple[int, ...] = eqx.field(static=True)

    @numpy_promotion()
    def sample(self, key: Key[jax.Array, ""], n: int | None = None) -> Float[jax.Array, "*n_and_shape"]:
        """Draw one field from the posterior, or ``n`` along a new first axis. Unlike the mean, each has full roughness.

        >>> import jaxfields as jf
        >>> restore([1.0, np.nan, 5.0], jf.FBF(0.5)).sample(jax.random.key(0), n=4).shape
        (4, 3)
        """
        check_key(key)
        indices = batch_indices(n)
        check_size("n × points", indices.size * self.grid.size, MAX_VALUES, "draw fewer at a time")
        if self._lattice is not None:
            samples = self._lattice[0].sample(key, indices, self._lattice[1])
        else:
            data = KrigingData.of(self.grid, namespace(self._data).flip(self._data, self._flipped), None, self.nugget)
            samples = posterior_of(self.model, self.grid, data, with_variance=False).sample(key, indices)
        return jnp.flip(samples, self._flipped)

    def plot(self, sample: ArrayLike | None = None) -> "Figure":
        """A figure of the data, the mean, its standard deviation and a sample, which is drawn if none is given.

        >>> import jaxfields as jf
        >>> len(restore([1.0, np.nan, 5.0], jf.FBF(0.5)).plot().axes)
        1
        """
        return figures("restoration")(self, self._data, sample)

    def _repr_html_(self) -> str:
        return html_table(repr(self), [("grid", repr(self.grid)), ("model", type(self.model).__name__)])

    def __repr__(self) -> str:
        shape = "×".join(map(str, self.grid.shape))
        if not is_concrete(self) or np.ndim(self.blur):
            return f"Restoration({shape} points)"
        parts = [
            f"{shape} points",
            f"{np.isnan(self._data).sum():,} filled",
            f"noise {np.sqrt(np.nanmean(self.nugget)):.3g}",
        ]
        parts += [f"blur {self.blur:.3g}"] * bool(self.blur)
        return f"Restoration({', '.join(parts)}, rms error {np.sqrt(np.mean(self.variance)):.3g})"


@numpy_promotion()
def restore(
    data: str | os.PathLike[str] | DataLike,
    model: Model | None = None,
    spacing: Spacing | None = None,
    nugget: ArrayLike | None = None,
    deblur: bool | float = False,
    zoom: int = 1,
    *,
    keep_measured: bool = False,
    mask: ArrayLike | None = None,
) -> Restoration:
    """Fill the holes of gridded data and remove their noise; if asked, deblur them and refine their grid.

    The data are taken to be ``mean over each cell of (blur ∗ field) + noise``, and the result is the field's Gaussian
    posterior. Where the data's amplitude plainly varies from place to place, the mean and the variance follow it.
    With a ``model``, it works under ``jit`` and ``grad`` in the data and the model.

    Args:
        data: a file's path, a `Measurement`, or a series, image or volume with NaN where missing.
        model: the field's law. By default a `SelfAffine` is fitted to the damaged data.
        spacing: a number, or one for each axis. By default the data's own, or 1.
        nugget: the variance of the noise. By default it is fitted with the model, or is 0 if a model is given.
        deblur: ``True`` undoes the model's own blur. A number is the standard deviation of a Gaussian blur that is
            known, in the units of the spacing, and gives the better result.
        zoom: how many points of the result lie along each side of a cell of the data.
        keep_measured: take the data as exact, so that the mean and every sample keep the measured cells as they are.
        mask: true where a value is known. Traced data need it if they have holes.

    >>> walk = np.random.default_rng(0).normal(size=4096).cumsum()
    >>> restored = restore(walk + np.random.default_rng(1).normal(0, 2, 4096))
    >>> print(f"{restored.nugget**0.5:.0f} {np.std(restored.mean - walk):.0f} {restored.variance.mean() ** 0.5:.0f}")
    2 1 1
    """
    data = read(data) if isinstance(data, str | os.PathLike) else data
    if getattr(data, "points", None) is not None:
        raise ValueError("restore needs data on a grid; for scattered points use krige")
    values = unwrap(data)
    grid = Grid(np.shape(values), own_spacing(data, None) if spacing is None else np.asarray(spacing).tolist())
    zoom, flipped = as_count("zoom", zoom), descending_axes(data, grid.ndim)
    check_size(f"the number of points at a zoom of {zoom}", grid.size * zoom**grid.ndim, MAX_TARGETS, "go part by part")
    blur = None if isinstance(deblur, bool | np.bool_) else as_number("deblur", deblur, NON_NEGATIVE)
    if keep_measured and (deblur or (nugget is not None and np.any(nugget))):
        raise ValueError("keep_measured takes the data as exact, so it goes with neither deblur nor a nugget")
    nugget = 0.0 if keep_measured else nugget
    given = KrigingData.of(grid, values, None, 0.0 if nugget is None else nugget, None, mask)
    holed = namespace(given.values).where(given.known, given.values, np.nan)
    values, known, noise = (part[tuple(_reversing(part, flipped))] for part in (holed, given.known, given.nugget))
    if model is None:
        model, noise = _fitted(values, grid, None if nugget is None else noise, blur or bool(deblur), zoom)
    model, removed = _sharpened(placed(model, grid), blur) if deblur else (placed(model, grid), 0.0)
    if not model.is_gaussian():
        raise TypeError(f"model must be Gaussian, and this {type(model).__name__} is not; krige takes a Mapped field")

    steps = np.divide(grid.spacing, zoom)
    fine = Grid([zoom * size for size in grid.shape], steps.tolist(), (steps * (1 - zoom) / 2).tolist())
    serves = has_density(model) and noise.ndim == 0
    if (zoom > 1 or deblur) and not serves:
        raise ValueError("deblur and zoom need a model with a spectral density, and one nugget for all the values")
    if zoom > 1 or deblur or (serves and grid.size > _FEW_POINTS and known.mean() >= LEAST_KNOWN):
        posterior = ImagePosterior.of(cast(DensityModel, model), grid, values, np.asarray(known), noise, removed, zoom)
        solution = posterior.solution(uneven=grid.size > _FEW_POINTS)
        mean, variance = if_converged(solution.mean, solution.converged), solution.variance
        lattice = posterior, solution
    else:
        given = KrigingData(values, np.asarray(known), noise, None, None, None)
        mean, variance = posterior_of(model, grid, given).moments()
        lattice = None
    return Restoration(
        jnp.flip(mean, flipped), jnp.flip(variance, flipped), model, noise, removed, fine, holed, lattice, flipped
    )


def _reversing(array: Array, flipped: tuple[int, ...]) -> list[slice]:
    return [slice(None, None, -1 if axis in flipped else 1) for axis in range(-array.ndim, 0)]


def _fitted(values: Array, grid: Grid, nugget: Array | None, blur: float | bool, zoom: int) -> tuple[Model, Array]:
    if not is_concrete(values, nugget):
        raise TypeError("a model cannot be fitted to traced data; fit one first, with analyze, and pass it")
    with eagerly(), one_blas_thread():
        data = host_data(np.asarray(values)[known_box(np.asarray(values))], grid.spacing)
        fit = fit_sparse_prior if is_sparse(data.values) else fit_prior
        try:
            prior = fit(data, None if nugget is None else float(np.nanmean(nugget)), blur, zoom)
        except Refusal as refusal:
            raise Refusal(refusal.kind, refusal.cause, "give a model") from None
    return prior.model, np.array(prior.nugget) if nugget is None else nugget


def _sharpened(model: Model, blur: float | None) -> tuple[Model, Numbers]:
    """The model without a blur, and that blur: the one that is given, or else the model's own."""
    own = model.blur if isinstance(model, SelfAffine) else None
    if blur is None and (own is None or (is_concrete(own) and own == 0)):
        warn(Notice("no-blur", "The model has no blur to undo. If you know the blur, give its width as deblur."))
        return model, 0.0
    if blur is None:
        return replace(model, blur=None), cast(Array, own)
    return model if own is None else replace(model, blur=safe.sqrt(jnp.maximum(own**2 - blur**2, 0))), blur
