"""A fan of bands over the support of a topothesy, and the weight that each band carries."""

import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxfields.models.afbf import AFBF, AngularModel, probed_values
from jaxfields.models.angles.base import AngleFunction
from jaxfields.models.angles.fourier import Fourier
from jaxfields.models.angles.piecewise import Cone
from jaxfields.models.polar import split_cells, support
from jaxfields.numerics import safe
from jaxfields.numerics.arrays import matmul, nan_unless, to_device
from jaxfields.numerics.programs.batching import map_rows
from jaxfields.numerics.special import gamma_factor, wrap_angle
from jaxfields.numerics.trees import Pytree, replace
from jaxfields.samplers.bands.selection import Bands, Cost, cheapest_bands
from jaxfields.samplers.base import Limits, held
from jaxfields.samplers.family import Family

Arcs = tuple[tuple[float, float], ...]
GAPS_IN_SUPPORT = 500  # PyAFBF's default too
# Bands are chosen for this Hurst index unless the model is rougher, so that a traced index gets the same ones.
ROUGH = 0.1
TERMS_AT_ONCE = 2**18  # lags × bands that stay in cache
_EDGE_ERROR = 3.0  # over the squared number of gaps: the most that cut cells add, which they do at H = 1
_FEWEST_GAPS = 12  # below this the error at high H, about 1 / (2 gaps²), could pass that at low H


def width(arcs: Arcs | None) -> float:
    return math.pi if arcs is None else sum(end - start for start, end in arcs)


def default_precision(arcs: Arcs | None) -> float:
    return width(arcs) / GAPS_IN_SUPPORT


def cusp_factor(hurst: float) -> float:
    """With n gaps across a cone, the trapezoid rule misses this times ``(2 / n)^(1 + 2H)`` of its variogram at most.

    That is at a lag that runs across a band, where |x·u|^2H has its cusp (Navot's extension of Euler–Maclaurin).
    """
    return abs(scipy.special.zeta(-2 * hurst)) * (1 + 2 * hurst)


def gaps_for(tolerance: float, hurst: float = ROUGH) -> float:
    """How many gaps between bands a cone needs, whatever its width, for its variogram to be within the tolerance."""
    hurst = min(hurst, ROUGH)
    # The 2% is for the next term of the expansion.
    return max(_FEWEST_GAPS, 1.02 * 2 * (cusp_factor(hurst) / tolerance) ** (1 / (1 + 2 * hurst)))


def gaps_for_any_cone(tolerance: float, least_hurst: float) -> float:
    """The same for a cone of any angle and any H from this one up, whose edges may cut the bands' cells anywhere."""
    gaps = float(_FEWEST_GAPS)
    while 1.02 * cusp_factor(least_hurst) * (2 / gaps) ** (1 + 2 * least_hurst) + _EDGE_ERROR / gaps**2 > tolerance:
        gaps *= 1.03
    return gaps


def cone_precision(radians: float, tolerance: float, hurst: float) -> float:
    """The precision that `gaps_for` asks, rounded down to 32nds of an octave so that small changes keep their plan."""
    return 2 ** (math.floor(32 * math.log2(radians / gaps_for(tolerance, hurst))) / 32)


class Support(NamedTuple):
    """Where a family's topothesies are positive, and what else decides how many bands it needs."""

    arcs: Arcs | None  # that cover every member; None is the whole half turn
    narrowest: float  # the least width of one member's own arcs
    least_hurst: float
    known: bool  # or else the topothesy is traced
    moves: bool  # whether the members' arcs differ

    @classmethod
    def of(cls, family: Family[AngularModel]) -> Self:
        shapes = family.each(lambda member: member.as_afbf().topothesy.unscaled())
        hursts = family.each(lambda member: probed_values(member.as_afbf().hurst).min())
        supports = list(dict.fromkeys(map(support, shapes))) or [None]
        arcs = supports[0] if len(supports) == 1 else _sweep(shapes)
        least_hurst = float(min(hursts, default=ROUGH))
        if not family.model.as_afbf().hurst.is_constant:  # only a number can be bounded from below by a range
            least_hurst = min(least_hurst, ROUGH)
        return cls(arcs, min(map(width, supports)), least_hurst, bool(shapes), len(supports) > 1)

    def precision(self, tolerance: float | None) -> float:
        """The default gap between bands. Where the support moves, it is one that serves every cone."""
        if self.moves and tolerance is not None:
            return self.narrowest / gaps_for_any_cone(tolerance, self.least_hurst)
        return self.narrowest / GAPS_IN_SUPPORT


def _sweep(shapes: list[AngleFunction]) -> Arcs | None:
    """The arc that some cones sweep out, and any cone whose angle and width lie between theirs."""
    cones = [shape for shape in shapes if isinstance(shape, Cone)]
    if not cones:
        return None
    angles = [float(cone.angle) for cone in cones]
    reach = 1.001 * max(float(cone.half_width) for cone in cones)
    length = max(angles) - min(angles) + 2 * reach
    start = float(wrap_angle(np.array(min(angles) - reach)))
    return ((start, start + length),) if length < 0.9 * math.pi else None


def may_be_peaked(topothesy: AngleFunction) -> bool:
    """Whether some values of its parameters make it narrow or sharply peaked. A positive series cannot be."""
    return not (topothesy.is_constant or isinstance(topothesy, Fourier))


def topothesy_shape(model: AngularModel) -> Limits:
    """For `Plan.sensitive`: the parameters that can make the topothesy narrow or peaked."""
    if not may_be_peaked(model.as_afbf().topothesy):
        return {}
    limits = held(model, "topothesy", "angle", "half_width")
    limits.pop("topothesy.log.mean", None)  # it only scales
    return limits


def choose_bands(arcs: Arcs | None, precision: float, cost: Cost, aspect: float = 1.0) -> list[Bands]:
    """The cheapest bands on each arc. The whole half turn also gets the band at π/2, which closes the circle."""
    if arcs is not None:
        return [cheapest_bands(precision, start, end, cost, aspect) for start, end in arcs]
    inner = cheapest_bands(precision, -math.pi / 2, math.pi / 2, cost, aspect)
    return [Bands(*map(np.append, inner, (1, 0, math.pi / 2)))]


class Fan(Pytree):
    """Band angles, each with its cell ``[angle − before, angle + after]``.

    The cells at the ends of an arc reach two gaps beyond it, so that a cone's edges can move a little.
    """

    angles: jax.Array
    units: jax.Array
    before: jax.Array
    after: jax.Array
    gaps: jax.Array  # to the previous and to the next band
    covered: Arcs | None = eqx.field(static=True)
    precision: float = eqx.field(static=True)
    least_hurst: float = eqx.field(static=True)  # that the precision was chosen for, if that is above `ROUGH`

    def __init__(self, angles_by_arc: list[np.ndarray], arcs: Arcs | None, precision: float, rule: str) -> None:
        angles = np.concatenate(angles_by_arc)
        following = np.diff(angles, append=angles[0] + math.pi)
        after = following / 2 if rule == "trapezoid" else following.copy()
        before = np.roll(following - after, 1)
        covered = []
        last = np.cumsum([len(part) for part in angles_by_arc]) - 1
        for index, (start, end) in enumerate(arcs or ()):
            assert arcs is not None
            margins = (
                (start - arcs[index - 1][1]) % math.pi,
                (arcs[(index + 1) % len(arcs)][0] - end) % math.pi,
            )
            start, end = start - min(2 * precision, margins[0] / 2), end + min(2 * precision, margins[1] / 2)
            first = last[index] + 1 - len(angles_by_arc[index])
            before[first], after[last[index]] = angles[first] - start, end - angles[last[index]]
            covered.append((start, end))
        self.angles, self.before, self.after = map(to_device, (angles, before, after))
        self.units = to_device(np.stack([np.cos(angles), np.sin(angles)]))
        self.gaps = to_device(np.minimum(np.stack([np.roll(following, 1), following]), 1.001 * precision))
        self.covered = None if arcs is None else tuple(covered)
        self.precision = precision
        self.least_hurst = ROUGH

    def chosen_for(self, support: Support, tolerance: float | None) -> Self:
        """This fan, marked if `Support.precision` relied on the Hurst index."""
        relied = support.moves and tolerance is not None and support.least_hurst > ROUGH
        return replace(self, least_hurst=support.least_hurst) if relied else self

    def sensitive(self, model: AngularModel, tolerance: float | None) -> Limits:
        """For `Plan.sensitive`."""
        limits = {} if tolerance is None and self.covered is None else topothesy_shape(model)
        if self.least_hurst > ROUGH:
            limits |= {name: (low, np.ones_like(low)) for name, (low, _) in held(model, "hurst").items()}
        return limits

    def check(self, family: Family[AngularModel]) -> None:
        if self.covered is None:
            return
        shapes = family.each(lambda member: member.as_afbf().topothesy.unscaled())
        for start, end in (arc for shape in shapes for arc in support(shape) or ((-math.pi / 2, math.pi / 2),)):
            if not any((start - low + 1e-9) % math.pi + end - start <= high - low + 2e-9 for low, high in self.covered):
                covered = ", ".join(f"[{low:.4g}, {high:.4g}]" for low, high in self.covered)
                raise ValueError(
                    f"the plan does not cover the model's support: it has bands on {covered}, but the topothesy "
                    f"is positive on [{start:.4g}, {end:.4g}]; build a plan for this model, or for ranges with vary"
                )

    def weights(self, model: AFBF) -> tuple[jax.Array, jax.Array]:
        """Each band's Hurst index, and ``γ(h) ∫ c`` over its cell: the variance of its process at lag 1."""
        hurst = model.hurst(self.angles)
        before, after = self.before, self.after
        # A band has one Hurst index, so where h jumps between two bands their cells meet at the jump.
        for jump in model.hurst.jumps():
            offset = wrap_angle(jump - self.angles)
            ahead = (offset > 0) & (offset <= self.gaps[1])
            behind = (offset <= 0) & (-offset < self.gaps[0])
            before, after = jnp.where(behind, -offset, before), jnp.where(ahead, offset, after)
        mass = _integral(model, self.angles + (after - before) / 2, (after + before) / 2)
        return hurst, nan_unless(self._covers(model), gamma_factor(hurst) * mass)

    def _covers(self, model: AFBF) -> jax.Array | bool:
        if self.covered is None:
            return True
        starts, ends = np.array(self.covered).T
        lengths = np.append(starts[1:], starts[0] + math.pi) - ends
        lengths = np.maximum(lengths - 2e-6, 1e-9)[:, None]
        centres = ends[:, None] + 1e-6 + lengths * (np.arange(16) + 0.5) / 16
        return _integral(model, jnp.asarray(centres), jnp.asarray(lengths / 32)).sum() <= 1e-6 * _peak(model, self)

    def variogram(self, model: AFBF, lags: jax.Array) -> jax.Array:
        """``½ Σ weight_i |x·u_i|^2h_i``."""
        hurst, weights = self.weights(model)
        return sum_band_variograms(hurst, weights, self.units, lags)


def sum_band_variograms(hurst: jax.Array, weights: jax.Array, units: jax.Array, lags: jax.Array) -> jax.Array:
    """``½ Σ weights_i |x·u_i|^2h_i`` at ``lags`` ``(..., d)``, for ``units`` ``(d, bands)``."""

    def total(lags: jax.Array) -> jax.Array:
        projection = matmul(lags, units)
        # A lag across a band projects to rounding error, which a small power would blow up.
        rounding = 4 * jnp.finfo(lags.dtype).eps * matmul(jnp.abs(lags), jnp.abs(units))
        rounding = rounding + 1e-15 * jnp.abs(lags).max(axis=1, keepdims=True)
        projection = jnp.where(jnp.abs(projection) <= rounding, 0, projection)
        return matmul(safe.power(projection, 2 * hurst), weights) / 2

    return map_rows(total, lags.reshape(-1, len(units)), TERMS_AT_ONCE // len(weights)).reshape(lags.shape[:-1])


def _integral(model: AFBF, centres: jax.Array, halves: jax.Array) -> jax.Array:
    theta, shares = split_cells(model.topothesy.jumps(), centres, jnp.where(halves > 0, halves, 1))
    return 2 * halves * (model.topothesy(theta) * shares).sum(0)


def _peak(model: AFBF, fan: Fan) -> jax.Array:
    return model.topothesy(fan.angles).max() * fan.precision
