"""Sums of independent fields."""

from collections.abc import Sequence
from typing import Self, cast

import jax
import jax.numpy as jnp

from jaxfields.domains import Domain
from jaxfields.models.base import DensityModel, Model, VariogramModel, check_model
from jaxfields.numerics.arrays import Numbers, Truth, total_of
from jaxfields.numerics.hooks import hook
from jaxfields.numerics.notices import Notice
from jaxfields.numerics.trees import replace


class Sum(DensityModel):
    """The sum of independent fields, whose covariances add.

    If every term has a variogram then so has the sum, and `fit` adjusts all the terms together.

    >>> from jaxfields import FBF, Exponential
    >>> model = Sum([FBF(0.5), Exponential(length=0.01, scale=2.0)])
    >>> print(f"{model.variogram([3.0, 4.0]):.1f}")
    6.5
    """

    models: tuple[Model, ...]

    def __init__(self, models: Sequence[Model]) -> None:
        if not isinstance(models, Sequence):
            raise TypeError(f"models must be a list of models, as in Sum([a, b]); got {type(models).__name__}")
        if not models:
            raise ValueError("models must hold at least one model; got none")
        for model in models:
            check_model(model, name="each of models")
        self.models = tuple(models)
        if len(ndims := {model.ndim for model in models} - {None}) > 1:
            raise ValueError(f"models must all live in the same dimension; got dimensions {ndims}")

    @property
    def ndim(self) -> int | None:
        return next((model.ndim for model in self.models if model.ndim), None)

    def is_batch(self) -> bool:
        return any(model.is_batch() for model in self.models)

    def has_variogram(self) -> bool:
        return all(model.has_variogram() for model in self.models)

    def is_stationary(self) -> bool:
        return all(model.is_stationary() for model in self.models)

    def check_dimension(self, ndim: int) -> None:
        for model in self.models:
            model.check_dimension(ndim)

    def check_on(self, domain: Domain) -> None:
        for model in self.models:
            model.check_on(domain)

    def rounding_warnings(self, domain: Domain) -> list[Notice]:
        return [notice for model in self.models for notice in model.rounding_warnings(domain)]

    def placed_on(self, domain: Domain) -> Self:
        return replace(self, models=tuple(model.placed_on(domain) for model in self.models))

    def check(self) -> None:
        for model in self.models:
            model.check()

    @hook
    def variogram_terms(self) -> tuple[VariogramModel, ...]:
        """The terms, if each has a variogram."""
        for model in self.models:
            check_model(model, VariogramModel, "each term of the sum")
        return cast(tuple[VariogramModel, ...], self.models)

    def density_at(self, frequencies: jax.Array, softness: Numbers = 0.0) -> jax.Array:
        return total_of(model.density_at(frequencies, softness) for model in self.density_terms())

    @hook
    def density_terms(self) -> tuple[DensityModel, ...]:
        """The terms, if each has a spectral density."""
        for model in self.models:
            check_model(model, DensityModel, "each term of the sum")
        return cast(tuple[DensityModel, ...], self.models)

    def covariance_at(self, x: jax.Array, y: jax.Array) -> jax.Array:
        return total_of(model.covariance_at(x, y) for model in self.models)

    def variogram_at(self, lags: jax.Array) -> jax.Array:
        return total_of(model.variogram_at(lags) for model in self.variogram_terms())

    def least_hurst(self) -> Numbers:
        return jnp.asarray([model.least_hurst() for model in self.variogram_terms()]).min()

    def is_gaussian(self) -> bool:
        return all(model.is_gaussian() for model in self.models)

    def is_valid(self) -> Truth:
        return jnp.asarray([model.is_valid() for model in self.models]).all()

    def transformed(self, to_real: bool) -> Self:
        return replace(self, models=tuple(model.transformed(to_real) for model in self.models))

    def rescaled(self, log_length: Numbers, log_gain: Numbers) -> Self:
        return replace(self, models=tuple(model.rescaled(log_length, log_gain) for model in self.models))

    def starts(self) -> list[Self]:
        """The terms nudged apart, since equal ones would stay equal; then each with its other starts, or finer."""
        nudged = (
            jax.tree.map(lambda leaf, index=index: leaf + 0.1 * index, model.transformed(True)).transformed(False)
            for index, model in enumerate(self.models)
        )
        starts = [replace(self, models=tuple(nudged))]
        for index, model in enumerate(self.models):
            for other in (*model.starts()[1:], model.rescaled(-1.5, -0.5)):
                starts.append(replace(self, models=(*self.models[:index], other, *self.models[index + 1 :])))
        return starts


def has_density(model: Model) -> bool:
    """Whether the model, or else each term of the sum, has a spectral density."""
    return all(map(has_density, model.models)) if isinstance(model, Sum) else isinstance(model, DensityModel)
