"""An empirical variogram, and what a model expects of it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxfields.analysis.blocks import Blocks
from jaxfields.analysis.significance import rounding_warning
from jaxfields.analysis.variograms.gaussian_errors import GridLayout, relative_covariance
from jaxfields.models.base import VariogramModel, check_model
from jaxfields.numerics.arrays import as_float, matmul, namespace
from jaxfields.numerics.checks import check_choice, check_size
from jaxfields.numerics.display import Printable
from jaxfields.numerics.hooks import hook
from jaxfields.numerics.notices import Notice
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.tracing import is_concrete

MAX_COVARIANCE_TERMS = 2**33  # several seconds on a CPU


class EmpiricalVariogram(Printable):
    """Half the mean squared increments of some data. `empirical_variogram` measures one.

    Attributes:
        lags: ``(n, d)``, in physical units. For a bin of scattered pairs, their mean distance and direction.
        values: ``(n,)``. They estimate v(lag) for ``order`` 1, and ``4 v(lag) − v(2·lag)`` for ``order`` 2.
        counts: ``(n,)``, how many increments each value averages. A value with none is NaN.

    One built from those three alone can be fitted, but the fit has no standard errors.

    >>> from jaxfields import FBF
    >>> EmpiricalVariogram([[1.0], [2.0]], [0.5, 1.0], [99, 98]).expected(FBF(0.5)).round(3).tolist()
    [0.5, 1.0]
    """

    lags: jax.Array = eqx.field(converter=as_float)
    values: jax.Array = eqx.field(converter=as_float)
    counts: jax.Array = eqx.field(converter=jnp.asarray)
    order: int = eqx.field(static=True, default=1)
    _blocks: Blocks | None = eqx.field(default=None, kw_only=True)  # relative to the values
    _layout: GridLayout | None = eqx.field(static=True, default=None, kw_only=True)
    _bin_lags: jax.Array | None = eqx.field(default=None, kw_only=True)  # (n, k, d): they span each bin
    _resolution: jax.Array | None = eqx.field(default=None, kw_only=True)  # the distance between neighbouring data
    _rounding: jax.Array | None = eqx.field(default=None, kw_only=True)  # the variance of the data's quantisation

    def __check_init__(self) -> None:
        check_choice("order", self.order, (1, 2))
        if self.lags.ndim != 2 or not self.values.shape == self.counts.shape == self.lags.shape[:1]:
            shapes = self.lags.shape, self.values.shape, self.counts.shape
            raise ValueError(f"lags, values and counts must have shapes (n, d), (n,) and (n,); got {shapes}")

    def expected(self, model: VariogramModel, nugget: ArrayLike = 0.0) -> jax.Array:
        """The mean of ``values``, ``(n,)``, for the model plus white noise of variance ``nugget``."""
        check_model(model, VariogramModel)
        nodes, weights = self.nodes()
        return matmul(model.variogram(nodes) + nugget, weights)

    def covariance(self, model: VariogramModel, nugget: ArrayLike = 0.0) -> jax.Array:
        """The covariance of ``values``, ``(n, n)``, for a Gaussian model on a grid with nothing missing.

        Use it with ``order=2``: at high H, first-order values have a long-range part that it leaves out.
        """
        if self._layout is None:
            raise ValueError("the covariance is known only for a variogram that was measured on a grid")
        check_size("the work for this covariance", self._layout.cost(), MAX_COVARIANCE_TERMS, "use fewer lags")
        return _covariance(self, model, nugget)

    @property
    @hook
    def layout(self) -> GridLayout | None:
        """Where the increments were taken, if on a grid."""
        return self._layout

    @property
    @hook
    def blocks(self) -> Blocks | None:
        """The sums behind the values, relative to them, by parts of the data; ``None`` if they were not measured."""
        return self._blocks

    @hook
    def is_binned(self) -> bool:
        """Whether each value is a mean over a bin of scattered pairs."""
        return self._bin_lags is not None

    @hook
    def nodes(self) -> tuple[jax.Array, jax.Array]:
        """Lags ``(n, k, d)`` and weights ``(k,)`` that turn a variogram into the mean of ``values``."""
        xp = namespace(self)
        if self._bin_lags is not None:
            return self._bin_lags, xp.full(self._bin_lags.shape[1], 1 / self._bin_lags.shape[1])
        multiples, weights = ([1], [1.0]) if self.order == 1 else ([1, 2], [4.0, -1.0])
        return self.lags[:, None] * np.array(multiples)[:, None], xp.asarray(weights)

    @hook
    def unit_length(self) -> jax.Array:
        """The distance between neighbouring data."""
        return namespace(self).linalg.norm(self.lags, axis=-1).min() if self._resolution is None else self._resolution

    @hook
    def is_complete(self) -> jax.Array | bool:
        """Whether the data were a grid with nothing missing."""
        counts = np.asarray(self.counts) if is_concrete(self.counts) else self.counts
        return self._layout is not None and (counts == self._layout.full_counts()).all()

    @hook
    def describe_fit(self, optimal: bool) -> str:
        """What a fit's summary says that it was fitted to."""
        return f"{len(self.values)} lags with {'optimal' if optimal else 'robust'} weights"

    @hook
    def fit_notices(self, fitted: np.ndarray, nugget: float, rejected: bool) -> list[Notice]:
        """The warnings about a fit that come from the variogram."""
        values, usable, found = np.asarray(self.values, float), np.isfinite(fitted), []
        if rejected and usable.any():
            misfit = np.sqrt(np.mean((fitted / values - 1)[usable] ** 2))
            text = (
                f"The model does not describe the data to within sampling error: it misses the variogram by "
                f"{misfit:.1%} (root mean square). The parameters summarise these lags only, and their errors leave "
                "out the misfit."
            )
            found.append(Notice("misfit", text))
        if self._blocks is None:
            text = "The variogram was not measured by empirical_variogram, so the fit has no standard errors."
            found.append(Notice("no-errors", text))
        if usable.any() and (np.asarray(self.counts) > 0)[~usable].any():
            found.append(Notice("constant-lags", "The data do not vary at some lags, which were left out."))
        if self._rounding is not None and not nugget > 0 and usable.any():
            share = float(self._rounding) * (2 * self.order - 1) / values[usable].min()
            found += [Notice(getattr(text, "kind", "rounding"), text) for text in rounding_warning(share)]
        return found

    def __repr__(self) -> str:
        count, ndim = self.lags.shape[-2:]
        return f"EmpiricalVariogram({count} lags in {ndim}-D, order={self.order})"


@jit
def _covariance(observed: EmpiricalVariogram, model: VariogramModel, nugget: ArrayLike) -> jax.Array:
    assert observed.layout is not None
    expected = observed.expected(model, nugget)
    relative = relative_covariance(observed.layout.window(), lambda lags: model.variogram_at(lags) + nugget)
    return relative * expected[:, None] * expected[None, :]
