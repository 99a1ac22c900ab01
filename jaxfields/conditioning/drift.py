"""The terms of a trend whose coefficients are unknown, as in universal kriging and kriging with an external drift."""

from collections.abc import Callable

import numpy as np
from typing_extensions import TypeAliasType

from jaxfields.domains import Domain, corners, points_at
from jaxfields.numerics.arrays import ArrayLike
from jaxfields.numerics.checks import as_count, check_size
from jaxfields.numerics.missing import as_host_values, unwrap
from jaxfields.numerics.polynomials import monomials

Drift = TypeAliasType("Drift", int | Callable[[np.ndarray], ArrayLike] | ArrayLike | tuple[ArrayLike, ArrayLike])
_MOST_DEGREE = 4


def drift_terms(drift: Drift, domain: Domain, flat: np.ndarray, side: int, frame: Domain) -> np.ndarray:
    """``(points, terms)`` at some of a domain's points. ``side`` is 0 for the values' domain, and 1 for ``where``.

    A polynomial's coordinates are taken within the box of ``frame``.
    """
    if isinstance(drift, int | np.integer):
        check_size("the degree of the drift", as_count("drift", drift, least=0), _MOST_DEGREE)
        low, high = corners(frame)
        return monomials((points_at(domain, flat) - (low + high) / 2) / (np.max(high - low) or 1), int(drift))
    shape: tuple[int, ...]
    if callable(drift):
        terms, shape = as_host_values("drift", drift(points_at(domain, flat))), (len(flat),)
    else:
        given = drift[side] if isinstance(drift, tuple) and len(drift) == 2 else drift
        terms, shape = as_host_values("drift", unwrap(given)), domain.shape
    if shape not in (terms.shape, terms.shape[:-1]):
        advice = "; for scattered values give a pair, (at the points, at where)" * (side == 0 and not callable(drift))
        raise ValueError(
            f"drift must have the shape {shape}, or one more axis for its terms; got {terms.shape}{advice}"
        )
    terms = terms.reshape(np.prod(shape), -1)[slice(None) if callable(drift) else flat]
    if np.isnan(terms).any():
        raise ValueError("drift must be known at every value and at every point to predict")
    return terms


def check_determined(terms: np.ndarray, with_mean: bool) -> None:
    """The terms at the data must be independent of each other, and of an unknown mean."""
    terms = terms - with_mean * terms.mean(0)
    if terms.size and np.linalg.matrix_rank(terms / (np.abs(terms).max(0) + 1e-300), 1e-8) < terms.shape[1]:
        raise ValueError("the values cannot determine the drift: there are too few, or its terms repeat each other")
