"""An empirical variogram, and what a model expects of it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.analysis.blocks import Blocks
from jaxfields.analysis.variograms.gaussian_errors import GridLayout, relative_covariance
from jaxfields.models.base import VariogramModel, check_model
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import AnyArray, as_float, matmul
from jaxfields.numerics.checks import check_choice, check_size
from jaxfields.numerics.display import Printable

MAX_COVARIANCE_TERMS = 2**33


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
    _resolution: AnyArray = eqx.field(default=None, kw_only=True)  # the distance between neighbouring data
    _rounding: AnyArray = eqx.field(default=None, kw_only=True)  # the variance of the data's quantisation

    def __check_init__(self) -> None:
        check_choice("order", self.order, (1, 2))
        if self.lags.ndim != 2 or not self.values.shape == self.counts.shape == self.lags.shape[:1]:
            shapes = self.lags.shape, self.values.shape, self.counts.shape
            raise ValueError(f"lags, values and counts must have shapes (n, d), (n,) and (n,); got {shapes}")

    def expected(self, model: VariogramModel, nugget: AnyArray = 0.0) -> jax.Array:
        """The mean of ``values``, ``(n,)``, for the model plus white noise of variance ``nugget``."""
        check_model(model, VariogramModel)
        nodes, weights = self._nodes()
        return matmul(model.variogram(nodes) + nugget, weights)

    def covariance(self, model: VariogramModel, nugget: AnyArray = 0.0) -> jax.Array:
        """The covariance of ``values``, ``(n, n)``, for a Gaussian model on a grid with nothing missing.

        Use it with ``order=2``: at high H, first-order values have a long-range part that it leaves out.
        """
        if self._layout is None:
            raise ValueError("the covariance is known only for a variogram that was measured on a grid")
        check_size("the work for this covariance", self._layout.cost(), MAX_COVARIANCE_TERMS, "use fewer lags")
        return _covariance(self, model, nugget)

    def _relative_covariance(self, model: VariogramModel, nugget: AnyArray) -> jax.Array:
        assert self._layout is not None
        return relative_covariance(lambda lags: model.variogram_at(lags) + nugget, self._layout)

    def _nodes(self) -> tuple[jax.Array, jax.Array]:
        """Lags ``(n, k, d)`` and weights ``(k,)`` that turn a variogram into the mean of ``values``."""
        if self._bin_lags is not None:
            return self._bin_lags, jnp.full(self._bin_lags.shape[1], 1 / self._bin_lags.shape[1])
        multiples, weights = ([1], [1.0]) if self.order == 1 else ([1, 2], [4.0, -1.0])
        return self.lags[:, None] * np.array(multiples)[:, None], jnp.asarray(weights)

    def _unit_length(self) -> jax.Array:
        return safe.norm(self.lags).min() if self._resolution is None else self._resolution

    def _is_complete(self) -> AnyArray:
        return self._layout is not None and (self.counts == self._layout.full_counts()).all()

    def __repr__(self) -> str:
        count, ndim = self.lags.shape[-2:]
        return f"EmpiricalVariogram({count} lags in {ndim}-D, order={self.order})"


@jax.jit
def _covariance(observed: EmpiricalVariogram, model: VariogramModel, nugget: AnyArray) -> jax.Array:
    expected = observed.expected(model, nugget)
    return observed._relative_covariance(model, nugget) * expected[:, None] * expected[None, :]
