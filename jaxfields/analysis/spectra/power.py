"""The power spectrum of a series, an image, a volume or a stack."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxfields.analysis.data import Data, DataLike, Spacing, as_data, check_not_planar, host_data, is_resident
from jaxfields.analysis.defects.background import known_box
from jaxfields.analysis.spectra.binning import add_up, binning, spacing_ratios
from jaxfields.analysis.spectra.cells import Cells, measure_cells, periodic_cells
from jaxfields.analysis.spectra.filters import LEAST_SIDE, check_sides
from jaxfields.analysis.stacks import warn_if_stack
from jaxfields.numerics.arrays import Array, ArrayLike, namespace, to_host
from jaxfields.numerics.checks import Bounds, as_number, as_parameter
from jaxfields.numerics.display import Printable
from jaxfields.numerics.hooks import hook
from jaxfields.numerics.notices import Notice, warn
from jaxfields.numerics.tracing import is_concrete, numpy_promotion
from jaxfields.numerics.trees import replace


class Average(NamedTuple):
    """A density against the size of the frequency, in radians per unit of length, with its standard error."""

    frequencies: np.ndarray
    density: np.ndarray
    stderr: np.ndarray


class PowerSpectrum(Printable):
    """What `power_spectrum` returns: the mean spectral density in cells of frequency, about 750 for an image.

    The density is that of `spectral_density`, with the aliases that sampling adds; surface metrology's C(q) is
    ``(2π)^d`` times it. The arrays are NumPy's, in float64, unless the data were traced.

    Attributes:
        frequencies: ``(n, d)``, the cells' centres in radians per unit of length. Each stands for its opposite too.
        values: ``(n,)``, the density.
        areas: ``(n,)``, the cells' sizes, so that ``(values · areas).sum()`` is the variance that they hold.
        rms_height, rms_slope: of the data less their best plane; the slope is from neighbouring points.
    """

    rms_height: Array
    rms_slope: Array
    _cells: Cells
    _counts: Array
    _rings: Array
    _shape: tuple[int, ...] = eqx.field(static=True)
    _spacing: tuple[float, ...] = eqx.field(static=True)

    @property
    def frequencies(self) -> Array:
        return self._cells.nodes.mean(-2) / np.array(self._spacing)

    @property
    def values(self) -> Array:
        return self.physical(self._cells.values)

    @property
    def areas(self) -> Array:
        return self._counts * math.prod(2 * np.pi / np.multiply(self._shape, self._spacing))

    def radial(self) -> Average:
        """The mean over all directions, in rings a quarter of an octave wide or less."""
        return self.average(self.values)

    def along(self, direction: ArrayLike, half_width: float = math.pi / 8) -> Average:
        """The mean within ``half_width`` of a direction of frequency: an angle in 2-D, or a vector ``(d,)``."""
        return self.average(self.values, self.near(direction, half_width))

    @hook
    def near(self, direction: ArrayLike, half_width: float = math.pi / 8) -> np.ndarray:
        """Which cells lie within ``half_width`` of a direction."""
        unit = np.asarray(as_parameter("direction", direction, ndim=None))
        unit = np.array([np.cos(unit), np.sin(unit)]) if unit.ndim == 0 else unit
        if unit.shape != (len(self._shape),) or not np.linalg.norm(unit) > 0:
            raise ValueError(f"direction must be an angle in 2-D, or a vector of {len(self._shape)}; got {direction!r}")
        least = math.cos(as_number("half_width", half_width, Bounds(0, math.pi / 2, high_closed=True)) + 1e-9)
        centres = np.asarray(self.frequencies)
        near = np.abs(centres @ unit) >= least * np.linalg.norm(centres, axis=-1) * np.linalg.norm(unit)
        if not near.any():
            raise ValueError(f"no cell lies within {half_width:g} of that direction; give a larger half_width")
        return near

    @hook
    def average(self, values: Array, chosen: np.ndarray | None = None) -> Average:
        """Of any ``values`` on the cells, over the ``chosen`` ones in each ring, with the errors of this spectrum."""
        if not is_concrete(self) or np.ndim(self.rms_height):
            raise TypeError("averages are taken on the host, of one spectrum; in a trace or a batch use .values")
        cells, counts, rings = jax.tree.map(np.asarray, (self._cells, self._counts, self._rings))
        counts, size = counts * (1.0 if chosen is None else chosen), rings.max() + 1
        totals = add_up(rings, counts, size)
        shares = counts / np.maximum(totals, 1)[rings]
        parts = shares * np.asarray(values, np.float64)
        radii = np.linalg.norm(cells.nodes / np.array(self._spacing), axis=-1).mean(1)
        # A cell that is all leak is uncertain by its whole size.
        variances = add_up(rings, parts**2 / np.where(cells.weights > 0, cells.weights, 1), size)
        variances += sum(add_up(rings, parts * column, size) ** 2 for column in cells.excess.T)
        columns = add_up(rings, shares * radii, size), add_up(rings, parts, size), np.sqrt(variances)
        return Average._make(column[totals > 0] for column in columns)

    @hook
    def physical(self, densities: Array) -> Array:
        """From the cells' units to the user's."""
        xp = namespace(self._cells.log_variance)
        return densities * xp.exp(self._cells.log_variance + np.log(self._spacing).sum())[..., None]

    @hook
    def table(self) -> tuple[Cells, tuple[float, ...]]:
        """What a fit needs: the cells and the spacing."""
        return self._cells, self._spacing

    @hook
    def unit_length(self) -> float:
        return min(self._spacing)

    @hook
    def describe_fit(self, optimal: bool) -> str:
        return f"a power spectrum in {len(self._counts)} cells"

    @hook
    def fit_notices(self, fitted: np.ndarray, nugget: float, rejected: bool) -> list[Notice]:
        if not rejected:
            return []
        misfit = np.log(self.average(fitted).density / self.radial().density + 1e-30)
        text = (
            "The model does not describe the data to within sampling error: it misses the radial spectrum by a factor "
            f"of {np.exp(np.median(np.abs(misfit))):.2f} (median). The errors are widened by the misfit. Try a "
            "roll_off, blur or nugget=True, or let jaxfields.analyze choose."
        )
        return [Notice("misfit", text)]

    def __repr__(self) -> str:
        return f"PowerSpectrum({self._counts.shape[-1]} cells in {len(self._shape)}-D)"


@numpy_promotion()
def power_spectrum(
    data: DataLike, *, spacing: Spacing | None = None, ndim: int | None = None, periodic: bool = False
) -> PowerSpectrum:
    """Estimate the spectral density f, for which ``v(x) = ∫ (1 − cos x·ξ) f(ξ) dξ``, with its errors.

    The data are differenced and tapered, so neither a tilt nor a steep spectrum leaks, and what holes move between
    frequencies is moved back. It works under ``jit``, ``vmap`` and ``grad``. `fit` takes the result.

    Args:
        data: a series, image or volume, with NaN or a mask where missing, and at least 8 points a side.
        spacing: a number, or one for each axis. By default the data's own, or 1.
        ndim: how many of the last axes are space. The others are a stack, which is pooled.
        periodic: whether opposite edges join. The plain periodogram is then used, which needs whole data.

    >>> noise = np.random.default_rng(0).normal(size=(128, 128))
    >>> spectrum = power_spectrum(noise, spacing=0.5)
    >>> print(f"{(spectrum.values * spectrum.areas).sum():.1f} {spectrum.rms_height:.1f}")
    1.0 1.0
    """
    on_host = is_concrete(data) and (periodic or not is_resident(data))
    checked: Data = host_data(data, spacing, ndim) if on_host else as_data(data, spacing, ndim)
    check_sides(checked.shape)
    check_not_planar("data", checked)
    if ndim is None:
        warn_if_stack(checked, spacing)
    if not periodic and is_concrete(checked.values):
        checked = _known_part(checked)
    values, bins = checked.values.reshape(-1, *checked.shape), binning(checked.shape, spacing_ratios(checked.spacing))
    log_variance = 2 * namespace(values).log(checked.gain)
    if not periodic:
        found = spectrum_of(checked, measure_cells(values, log_variance, bins).cells)
        return found if on_host or not is_concrete(found) else replace(to_host(found), _rings=found._rings)
    if is_concrete(values) and np.isnan(values).any():
        raise ValueError("periodic=True needs data with nothing missing; leave it out, and holes are allowed for")
    if is_concrete(values) and _has_seam(values):
        text = "these data jump between opposite edges, which swamps their spectrum. Leave out periodic=True"
        warn(Notice("not-periodic", text))
    return spectrum_of(checked, periodic_cells(values, log_variance, bins), periodic=True)


def _known_part(data: Data) -> Data:
    """A frame of missing values would add cells for waves longer than what was measured."""
    box = known_box(data.values)[-len(data.shape) :]
    part = data._replace(values=data.values[(slice(None),) * (data.values.ndim - len(box)) + box])
    return part if min(part.shape) >= LEAST_SIDE else data


def _has_seam(values: np.ndarray) -> bool:
    """In a tile, the step across an edge is one among equals, so it is hardly ever twice the largest of the rest."""
    for axis in range(1, values.ndim):
        steps = np.moveaxis(np.roll(values, -1, axis) - values, axis, 0).reshape(values.shape[axis], -1)
        squares = np.mean(steps**2, axis=1)
        if squares[-1] > 4 * squares[:-1].max():
            return True
    return False


def spectrum_of(data: Data, cells: Cells, periodic: bool = False) -> PowerSpectrum:
    values, bins = data.values.reshape(-1, *data.shape), binning(data.shape, spacing_ratios(data.spacing))
    xp = namespace(values)
    level = values if periodic else _less_plane(values)
    steps = [
        (xp.roll(level, -1, axis) - level if periodic else xp.diff(level, axis=axis)) for axis in range(1, level.ndim)
    ]
    slope = xp.sqrt(sum(_mean_square(step) / dx**2 for step, dx in zip(steps, data.spacing, strict=True)))
    height = xp.sqrt(_mean_square(level))
    rms = data.gain * height, data.gain * slope
    return PowerSpectrum(*rms, cells, bins.counts, bins.ring_of_cell, data.shape, data.spacing)


def variance_about_plane(values: np.ndarray) -> float:
    """Of one series, image or volume. A large one is thinned, since long waves hold its variance."""
    stride = max(min(int((values.size / 2**16) ** (1 / values.ndim)), min(values.shape) // 64), 1)
    return float(_mean_square(_less_plane(values[(None, *(slice(None, None, stride),) * values.ndim)])))


def _mean_square(values: Array) -> Array:
    xp = namespace(values)
    known = ~xp.isnan(values)
    return (xp.where(known, values, 0) ** 2).sum() / xp.maximum(known.sum(), 1)


def _less_plane(values: Array) -> Array:
    """Each member of a stack less its own least-squares plane."""
    xp, axes = namespace(values), tuple(range(1, values.ndim))
    known = ~xp.isnan(values)
    rest, basis = xp.where(known, values, 0), list[Array]()
    for term in (
        1.0,
        *np.meshgrid(*(np.linspace(-1, 1, size) for size in values.shape[1:]), indexing="ij", sparse=True),
    ):
        term = known * term
        for earlier in basis:
            term = term - earlier * (earlier * term).sum(axes, keepdims=True)
        basis.append(term / xp.sqrt((term**2).sum(axes, keepdims=True) + 1e-12))
        rest = rest - basis[-1] * (basis[-1] * rest).sum(axes, keepdims=True)
    return xp.where(known, rest, np.nan)
