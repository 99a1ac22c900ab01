"""Checking observed values, and finding where they lie among the points to predict."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxfields.conditioning.drift import Drift, check_determined, drift_terms
from jaxfields.domains import Domain, Grid, Points, points_at
from jaxfields.models.base import Model, check_model
from jaxfields.numerics.arrays import Array, ArrayLike, as_float, float_dtype, namespace
from jaxfields.numerics.checks import NON_NEGATIVE, REAL, as_parameter, check_size
from jaxfields.numerics.missing import as_host_values, unwrap
from jaxfields.numerics.notices import Notice, warn
from jaxfields.numerics.tracing import is_concrete

MAX_TARGETS = 2**24  # their coordinates and indices then take about a gigabyte
MAX_SCATTERED = 2**22
_ON_NODE = 1e-7  # steps: a value this near a node is taken to be on it


class Observations(NamedTuple):
    """The m known values. They stay on the host, in float64, unless they are traced."""

    points: np.ndarray  # (m, d)
    nodes: np.ndarray  # the flat index of each in the domain, or −1
    values: Array
    nugget: Array
    terms: np.ndarray  # (m, terms), of the drift
    data: "KrigingData"

    @property
    def mean(self) -> Array | None:
        return self.data.mean

    @property
    def noiseless(self) -> bool:
        return is_concrete(self.nugget) and not self.nugget.any()

    def wanted(self, domain: Domain) -> np.ndarray:
        """The flat indices of the points whose value is not given exactly; at least one."""
        wanted = np.ones(domain.size, bool)
        if self.noiseless:
            wanted[self.nodes[self.nodes >= 0]] = False
        return np.flatnonzero(wanted) if wanted.any() else np.zeros(1, int)

    def on(self, domain: Domain) -> jax.Array:
        """A field that holds the values at their nodes, and 0 elsewhere."""
        on_node = self.nodes >= 0
        return jnp.zeros(domain.size).at[self.nodes[on_node]].set(as_float(self.values[on_node])).reshape(domain.shape)


def placed(model: Model, domain: Domain) -> Model:
    """The checked model; if it is local, with its array parameters on the domain unless they name another grid."""
    check_model(model)
    if model.ndim not in (None, domain.ndim):
        raise ValueError(f"this {type(model).__name__} lives in {model.ndim}-D; got {domain!r}")
    return model.placed_on(domain)


class KrigingData(NamedTuple):
    """The checked arguments of `krige`, in the shape of the values."""

    values: Array
    known: np.ndarray
    nugget: Array  # a number, or one for each value
    mean: Array | None
    drift: Drift | None
    points: Points | None

    @classmethod
    def of(
        cls,
        domain: Domain,
        values: object,
        points: ArrayLike | None = None,
        nugget: ArrayLike = 0.0,
        mean: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        drift: Drift | None = None,
        any_shape: bool = False,
    ) -> Self:
        check_size("the number of points to predict", domain.size, MAX_TARGETS, "go part by part")
        points = getattr(values, "points", None) if points is None else points
        values = unwrap(values)
        sites = None if points is None else _as_points(points, domain.ndim)
        values, shape = (
            as_host_values("values", values) if is_concrete(values) else as_float(values),
            (sites or domain).shape,
        )
        if values.shape != shape and not any_shape:
            whose = "where, with NaN for unknown values, unless points= is given" if points is None else "the points"
            raise ValueError(f"values must have the shape {shape} of {whose}; got {values.shape}")
        noise = _parameter("nugget", nugget, None)
        if noise.shape not in ((), values.shape):
            raise ValueError(f"nugget must be a number, or have the shape {values.shape}; got {noise.shape}")
        known = ~np.isnan(values) if is_concrete(values) else np.ones(values.shape, bool)
        if mask is not None:
            if not is_concrete(mask) or np.shape(mask) != values.shape:
                raise ValueError(f"mask must be a static array of the values' shape {values.shape}")
            known &= np.asarray(mask, bool)
        if not known.any():
            raise ValueError("values must hold at least one known value; all are missing")
        NON_NEGATIVE.check("nugget", noise[known] if noise.ndim else noise)
        if mean is not None:
            REAL.check("mean", mean := _parameter("mean", mean, 0))
        if is_concrete(values):
            _check_precision(values[known])
        return cls(values, known, noise, mean, drift, sites)

    def drift_at(self, domain: Domain, flat: np.ndarray | None = None) -> np.ndarray:
        """The drift's terms at the points to predict, or at some of them."""
        flat = np.arange(domain.size) if flat is None else flat
        return (
            np.zeros((len(flat), 0))
            if self.drift is None
            else drift_terms(self.drift, domain, flat, 1, self.points or domain)
        )


def observe(domain: Domain, data: KrigingData) -> Observations:
    where, known = data.points or domain, np.flatnonzero(data.known)
    values = data.values.ravel()[known]
    noise = namespace(data.nugget).broadcast_to(data.nugget, where.shape).ravel()[known]
    sites, terms = points_at(where, known), np.zeros((len(known), 0))
    if not isinstance(where, Grid):
        check_size("the number of scattered values", len(known), MAX_SCATTERED, "thin them, or put them on a Grid")
        _check_repeats(sites, values, noise)
    if data.drift is not None:
        terms = drift_terms(data.drift, where, known, 0, where)
        check_determined(terms, data.mean is None)
    nodes = known if data.points is None else _locate(domain, sites)
    return Observations(sites, nodes, values, noise, terms, data)


def _as_points(points: ArrayLike, ndim: int) -> Points:
    if not is_concrete(points):
        raise TypeError("points are static, so they cannot be traced")
    checked = Points(points)
    if checked.ndim != ndim:
        raise ValueError(f"points must have shape (n, {ndim}), to match where; got {np.shape(points)}")
    return checked


def _parameter(name: str, value: ArrayLike, ndim: int | None) -> Array:
    return as_parameter(name, np.asarray(value) if is_concrete(value) else value, ndim)


def _check_precision(values: Array) -> None:
    """Warn if the result's rounding is over a thousandth of the values' spread."""
    if is_concrete(values) and 0 < np.ptp(values) < 1e3 * np.finfo(float_dtype()).eps * np.abs(values).max():
        text = (
            f"{float_dtype()} cannot hold variations of {np.ptp(values):.2g} on a level of {values[0]:.3g}. "
            "Subtract the level from the values first, or turn on jax_enable_x64"
        )
        warn(Notice("precision", text))


def _check_repeats(sites: np.ndarray, values: Array, noise: Array) -> None:
    if not is_concrete(values, noise) or noise.all():
        return
    sites, values = sites[noise == 0], values[noise == 0]
    _, first, group = np.unique(sites, axis=0, return_index=True, return_inverse=True)
    clashes = np.flatnonzero(values != values[first][group.ravel()])
    if len(clashes):
        raise ValueError(f"values differ at the repeated point {sites[clashes[0]]}; give a positive nugget")


def _locate(domain: Domain, sites: np.ndarray) -> np.ndarray:
    if not isinstance(domain, Grid):
        distance, nodes = scipy.spatial.KDTree(domain.points().reshape(-1, domain.ndim)).query(sites)
        return np.where(distance == 0, nodes, -1)
    position = (sites - domain.origin) / domain.spacing
    index = np.clip(np.round(position), 0, np.array(domain.shape) - 1)
    nodes = np.ravel_multi_index(tuple(index.astype(int).T), domain.shape)
    rounding = 4 * np.spacing(np.abs(domain.origin)) / domain.spacing  # of map coordinates
    return np.where((np.abs(position - index) <= _ON_NODE + rounding).all(1), nodes, -1)
