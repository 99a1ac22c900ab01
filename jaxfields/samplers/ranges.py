"""Parameters by name: their ranges, draws from those, and a few values that span them."""

import itertools
from collections.abc import Callable, Mapping
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from typing_extensions import TypeAliasType

from jaxfields.models.base import Model
from jaxfields.numerics.arrays import ArrayLike, Numbers, Truth, as_float
from jaxfields.numerics.checks import REAL, as_parameter
from jaxfields.numerics.functions import UserFunction
from jaxfields.numerics.notices import Refusal
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.tracing import eagerly, is_concrete, is_given, numpy_promotion
from jaxfields.numerics.trees import Pytree, Tree, leaf_names

Parameters = Mapping[str, Numbers]
Prior = Callable[[jax.Array], Parameters]
Ranges = TypeAliasType("Ranges", Mapping[str, tuple[ArrayLike, ArrayLike]])
Vary = TypeAliasType("Vary", Ranges | Prior | None)

_INSET = 1e-4  # the share of a range that is left out at an end that the model forbids, such as H = 0
_MOST_CORNERS = 64  # all those of six numbers; with more numbers, a random choice
_TRIAL_DRAWS = 256  # of a user's function, to learn its reach
# A plan is measured at some corners and at some other points, each at about the cost of a draw.
_PROBED_CORNERS = 16
_PROBES_FOR_A_NUMBER, _MOST_PROBES = 6, 24


def parameter_names(model: object) -> list[str]:
    """One for each leaf. A number that stands for a function of angle goes by the function's name."""
    return [name.removesuffix(".values") for name in leaf_names(model)]


def with_parameters(model: Tree, parameters: Parameters) -> Tree:
    """The model with some leaves replaced, by name."""
    leaves, structure = jax.tree.flatten(model)
    for name, value in parameters.items():
        index = _index(model, name)
        if jnp.shape(value) not in ((), np.shape(leaves[index])):
            raise ValueError(f"{name} must have shape {np.shape(leaves[index])}; got {jnp.shape(value)}")
        leaves[index] = value + np.zeros(np.shape(leaves[index]))
    return jax.tree.unflatten(structure, leaves)


def _index(model: object, name: str) -> int:
    names = parameter_names(model)
    if name.removesuffix(".values") not in names:
        raise ValueError(f"vary must name parameters of the model, from {', '.join(names)}; got {name!r}")
    return names.index(name.removesuffix(".values"))


@jit
def is_valid(model: Model) -> Truth:
    return model.is_valid()


def _is_invalid(model: Model) -> bool:
    return is_given(model) and not is_valid(model)


def spell(parameters: Parameters) -> str:
    """Values for a message, such as ``hurst = 0.25``."""
    with np.printoptions(formatter={"all": "{:.4g}".format}, threshold=8):
        return ", ".join(f"{name} = {np.array2string(np.asarray(value))}" for name, value in parameters.items())


class Uniform(Pytree):
    """Independent uniform draws of whole leaves."""

    ranges: dict[str, tuple[np.ndarray, np.ndarray]]
    inset: float = eqx.field(static=True)

    def __init__(self, model: Model, ranges: Ranges) -> None:
        self.ranges = {}
        if len({_index(model, name) for name in ranges}) < len(ranges):
            raise ValueError(f"vary names a parameter twice, in {', '.join(ranges)}")
        for name, ends in sorted(ranges.items()):
            shape = np.shape(jax.tree.leaves(model)[_index(model, name)])
            if not hasattr(ends, "__len__") or len(ends) != 2 or any(np.shape(end) not in ((), shape) for end in ends):
                ends_are = f"numbers or arrays of shape {shape}" if shape else "numbers"
                raise ValueError(f"the range of {name} must be two {ends_are}, (low, high); got {ends!r}")
            if not is_concrete(ends):
                raise TypeError(f"the range of {name} chooses the plan, so it cannot be traced")
            low, high = (np.asarray(as_parameter(name, end, ndim=None)) + np.zeros(shape) for end in ends)
            REAL.check(f"the range of {name}", np.stack([low, high]))
            if (low > high).any():
                raise ValueError(f"the range of {name} must have low ≤ high; got {ends!r}")
            self.ranges[name] = low, high
        # The models' conditions are convex, or nearly so. So a box whose corners are valid is valid throughout.
        for inset in (0.0, _INSET):
            invalid = [corner for corner in self.corners(inset) if _is_invalid(with_parameters(model, corner))]
            if not invalid:
                self.inset = inset
                return
        cause = f"vary reaches parameters that are out of range for the model: {spell(invalid[0])}"
        raise Refusal("out-of-range", cause, "narrow the ranges")

    def corners(self, inset: float) -> list[Parameters]:
        """The corners of the box of ranges, the highest and the lowest first, moved inward by a share of each."""
        count = sum(low.size for low, _ in self.ranges.values())
        if 2**count <= _MOST_CORNERS:
            mixed = np.array(list(itertools.product((1, 0), repeat=count)))[1:-1]
        else:
            mixed = np.random.default_rng(0).integers(2, size=(_MOST_CORNERS - 2, count))
        corners = np.concatenate([np.ones((1, count)), np.zeros((1, count)), mixed])
        return [self.at(shares) for shares in np.clip(corners, inset, 1 - inset)]

    def between_corners(self) -> list[Parameters]:
        """Points of the box and of its faces. The corners of a range of angles may all lie along the grid's axes."""
        count = sum(low.size for low, _ in self.ranges.values())
        size = min(_PROBES_FOR_A_NUMBER * count, _MOST_PROBES)
        # A Latin hypercube, stretched so that a third of each number's values lie at an end of its range.
        strata = np.random.default_rng(0).permuted(np.tile(np.arange(size), (count, 1)), axis=1).T
        shares = 1.5 * (strata + 0.38) / size - 0.25
        return [self.at(row) for row in np.clip(shares, self.inset, 1 - self.inset)]

    def at(self, shares: np.ndarray | float) -> Parameters:
        """The parameters that lie these shares of the way along their ranges, one share for each number."""
        ends = np.cumsum([low.size for low, _ in self.ranges.values()])
        pairs = zip(self.ranges.items(), np.split(np.broadcast_to(shares, ends[-1]), ends[:-1]), strict=True)
        return {name: low + part.reshape(low.shape) * (high - low) for (name, (low, high)), part in pairs}

    def __call__(self, key: jax.Array) -> Parameters:
        drawn = {}
        for index, (name, (low, high)) in enumerate(self.ranges.items()):
            value = jax.random.uniform(jax.random.fold_in(key, index), low.shape, minval=low, maxval=high)
            margin = self.inset * (high - low)
            drawn[name] = jnp.clip(value, low + margin, high - margin)
        return drawn


def probes(model: Model, prior: Prior) -> list[Parameters]:
    """Valid parameters that span a prior. They do not depend on the ensemble's key, so neither does its plan."""
    if isinstance(prior, Uniform):
        chosen = [*prior.corners(prior.inset)[:_PROBED_CORNERS], *prior.between_corners()]
    else:
        drawn = jax.tree.map(np.asarray, _trial_draws(prior))
        columns = np.concatenate([part.reshape(_TRIAL_DRAWS, -1) for part in drawn.values()], axis=1)
        extreme = np.stack([columns.argmax(axis=0), columns.argmin(axis=0)], axis=1).ravel()
        rows = list(dict.fromkeys([*extreme[:_PROBED_CORNERS], *range(_PROBES_FOR_A_NUMBER)]))
        chosen = [{name: part[row] for name, part in drawn.items()} for row in rows]
    return [parameters for parameters in chosen if not _is_invalid(with_parameters(model, parameters))]


@jit
def _trial_draws(prior: Prior) -> Parameters:
    # One at a time, since a user's function may call back to the host, which `vmap` refuses.
    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), _TRIAL_DRAWS)
    return jax.lax.map(lambda key: {name: as_float(value) for name, value in prior(key).items()}, keys)


@numpy_promotion()
def as_prior(model: Model, vary: Vary) -> Prior | None:
    """A pytree function from a key to new parameter values, or ``None`` if nothing varies."""
    if vary is None or isinstance(vary, Mapping):
        with eagerly():
            return Uniform(model, vary) if vary else None
    if not callable(vary):
        raise TypeError(f"vary must map names to ranges, or be a function of a key; got {type(vary).__name__}")
    prior = UserFunction(vary, [(None,)])
    returned = jax.eval_shape(lambda key: prior(key), jax.random.key(0))
    if not isinstance(returned, Mapping):
        raise TypeError("the function in vary must return a dict from parameter names to values")
    return cast(Prior, prior) if returned else None
