"""The terms of a polynomial trend."""

import itertools
import math

from jaxfields.numerics.arrays import ArrayT, namespace


def monomials(places: ArrayT, degree: int, lowest: int = 1) -> ArrayT:
    """``(..., terms)``: the products of ``lowest`` to ``degree`` of the coordinates ``(..., d)``."""
    xp = namespace(places)
    axes = range(places.shape[-1])
    products = [
        each for order in range(lowest, degree + 1) for each in itertools.combinations_with_replacement(axes, order)
    ]
    ones = xp.ones(places.shape[:-1], places.dtype)
    terms = [math.prod((places[..., axis] for axis in product), start=ones) for product in products]
    return xp.stack(terms, axis=-1) if terms else xp.zeros((*places.shape[:-1], 0), places.dtype)
