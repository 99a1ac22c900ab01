"""Functions of angle given by breaks and values."""

import math
from typing import ClassVar, Self

import numpy as np

from jaxfields.models.angles.base import AngleFunction, Levels, Profile
from jaxfields.numerics.arrays import Array, ArrayLike, namespace
from jaxfields.numerics.checks import REAL, Bounds, as_parameter
from jaxfields.numerics.special import wrap_angle
from jaxfields.numerics.tracing import is_given
from jaxfields.numerics.trees import replace


class Piecewise(Levels):
    """Values attached to increasing breaks that span less than π. The last piece wraps round."""

    breaks: Array
    values: Array

    def __init__(self, breaks: ArrayLike, values: ArrayLike) -> None:
        self.breaks = as_parameter("breaks", breaks, ndim=1)
        self.values = as_parameter("values", values, ndim=1)
        if not 0 < len(self.breaks) == len(self.values):
            raise ValueError(
                f"breaks and values must have the same length, at least 1; got {len(self.breaks)} and "
                f"{len(self.values)} (the last value wraps round to the first break)"
            )
        REAL.check("breaks", self.breaks)
        REAL.check("values", self.values)
        if is_given(self.breaks):
            known = np.asarray(self.breaks)
            if not (np.diff(known) > 0).all():
                raise ValueError(f"breaks must be sorted and strictly increasing; got {known.tolist()}")
            if known[-1] - known[0] >= math.pi:
                raise ValueError(f"breaks must span less than π, as angles are modulo π; got {known.tolist()}")

    def _lengths(self) -> Array:
        """The length of each piece; NaN if traced breaks are out of order."""
        xp = namespace(self.breaks)
        lengths = xp.concatenate([self.breaks[1:], self.breaks[:1] + math.pi]) - self.breaks
        return xp.where((lengths > 0).all(), lengths, xp.nan)

    def _locate(self, theta: Array) -> tuple[Array, Array]:
        """The piece that holds each angle, and the angle in the period that starts at the first break."""
        xp = namespace(self, theta)
        theta = theta - math.pi * xp.floor((theta - self.breaks[0]) / math.pi)
        piece = xp.zeros(theta.shape, "int32")
        for index in range(1, len(self.breaks)):
            piece = piece + (theta >= self.breaks[index])
        return piece, theta

    def _at_levels(self, profile: Profile) -> Array:
        return profile(self.breaks + self._lengths() / 2)

    def is_batch(self) -> bool:
        return np.ndim(self.values) > 1


class Steps(Piecewise):
    """``values[i]`` from ``breaks[i]`` to the next break; the last value wraps round to the first break.

    >>> g1 = Steps([-np.pi / 4, np.pi / 4], [0.2, 0.8])
    >>> print(f"{g1(0.0):.1f} {g1(np.pi / 2):.1f}")
    0.2 0.8
    """

    is_piecewise_constant: ClassVar[bool] = True

    def evaluate(self, theta: Array) -> Array:
        xp = namespace(self, theta)
        return xp.where(xp.isnan(self._lengths()), xp.nan, self.values)[self._locate(theta)[0]]

    def jumps(self) -> Array:
        return self.breaks


class PiecewiseLinear(Piecewise):
    """``values[i]`` at ``breaks[i]``, joined by straight lines; the last joins the first.

    >>> g2 = PiecewiseLinear([-np.pi / 2, 0], [0.8, 0.2])
    >>> print(f"{g2(np.pi / 4):.1f}")
    0.5
    """

    def evaluate(self, theta: Array) -> Array:
        xp = namespace(self, theta)
        piece, theta = self._locate(theta)
        breaks, lengths, values = map(xp.asarray, (self.breaks, self._lengths(), self.values))
        fraction = (theta - breaks[piece]) / lengths[piece]
        fraction = xp.where(fraction > 1, 1, xp.where(fraction < 0, 0, fraction))
        return values[piece] * (1 - fraction) + xp.roll(values, -1)[piece] * fraction

    def knots(self) -> Array:
        return self.breaks

    def _at_levels(self, profile: Profile) -> Array:
        return profile(self.breaks)


class SmoothSteps(Piecewise):
    """`Steps` whose jumps are spread over ``width`` radians, by a twice differentiable ramp.

    >>> ramp = SmoothSteps([-np.pi / 4, np.pi / 4], [0.2, 0.8], width=0.3)
    >>> print(f"{ramp(0.0):.1f} {ramp(np.pi / 4):.1f}")
    0.2 0.5
    """

    width: Array

    def __init__(self, breaks: ArrayLike, values: ArrayLike, width: ArrayLike = 0.2) -> None:
        super().__init__(breaks, values)
        self.width = as_parameter("width", width)
        Bounds(0, math.pi, high_closed=True).check("width", self.width)

    def evaluate(self, theta: Array) -> Array:
        xp = namespace(self, theta)
        width = xp.where((self.width > 0) & (self.width <= math.pi), self.width, xp.nan)

        def ramp(x: Array) -> Array:
            t = xp.clip(x / width + 0.5, 0, 1)
            return t**3 * (10 + t * (6 * t - 15))

        half = self._lengths() / 2
        distance = xp.abs(wrap_angle(theta[..., None] - (self.breaks + half)))
        near, far = (ramp(half - d) - ramp(-half - d) for d in (distance, math.pi - distance))
        return ((near + far) * self.values).sum(-1)

    def knots(self) -> Array:
        return namespace(self).concatenate([self.breaks - self.width / 2, self.breaks + self.width / 2])


class Cone(AngleFunction):
    """``level`` within ``half_width`` of ``angle``, and 0 elsewhere: the topothesy of an elementary field."""

    angle: Array
    half_width: Array
    level: Array
    is_piecewise_constant: ClassVar[bool] = True
    storable: ClassVar[bool] = False

    def evaluate(self, theta: Array) -> Array:
        xp = namespace(self, theta)
        inside = (xp.abs(wrap_angle(theta - self.angle)) <= self.half_width) | (self.half_width >= math.pi / 2)
        return xp.where(inside, self.level, 0)

    def jumps(self) -> Array:
        edges = [self.angle - self.half_width, self.angle + self.half_width]
        return namespace(edges).stack(edges)

    def unscaled(self) -> Self:
        return replace(self, level=np.ones(()))
