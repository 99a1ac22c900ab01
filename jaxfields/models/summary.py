"""A few numbers that sum up an anisotropic field."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfields.models.afbf import AFBF, PolarModel
from jaxfields.models.base import check_model
from jaxfields.models.polar import split_cells
from jaxfields.numerics.arrays import ArrayLike, as_float, nan_unless
from jaxfields.numerics.checks import POSITIVE, as_parameter
from jaxfields.numerics.programs.compiling import jit
from jaxfields.numerics.special import wrap_angle

_CELLS = 1440


class Anisotropy(NamedTuple):
    """What `anisotropy` returns. Angles are directions of frequency, and stripes run across them."""

    hurst_min: jax.Array
    hurst_max: jax.Array
    roughest_angle: jax.Array
    hurst_range: jax.Array
    strongest_angle: jax.Array
    coherency: jax.Array


def anisotropy(model: PolarModel, wavelength: ArrayLike = 2 * np.pi) -> Anisotropy:
    """Summarise an `AFBF`, `Elementary` or `FBF` over the angles where its topothesy is positive.

    There are two indices of anisotropy, both 0 for an isotropic field. ``hurst_range`` is the largest H less
    the smallest, which holds at ``roughest_angle`` (NaN if H is constant). ``coherency``, at most 1, is
    ``|∫ f e^{2iθ} dθ| / ∫ f dθ`` for the spectral density f at one ``wavelength``, in physical units;
    ``strongest_angle`` is half that integral's argument. The wavelength matters only if H varies.

    >>> from jaxfields import AFBF, Fourier
    >>> summary = anisotropy(AFBF(Fourier(0.5, sin=[0.2])))
    >>> print(f"{summary.hurst_range:.2f} {np.degrees(summary.roughest_angle):.0f}")
    0.40 -45
    """
    check_model(model)
    if not isinstance(model, PolarModel):
        raise TypeError(f"model must be an AFBF, Elementary or FBF; got {type(model).__name__}")
    POSITIVE.check("wavelength", as_parameter("wavelength", wavelength, ndim=None))
    return _anisotropy(model, as_float(wavelength))


@jit
def _anisotropy(model: PolarModel, wavelength: jax.Array) -> Anisotropy:
    field: AFBF = model.as_afbf()
    centres = as_float(np.pi * ((np.arange(_CELLS) + 0.5) / _CELLS - 0.5))
    jumps = jnp.concatenate([field.hurst.jumps(), field.topothesy.jumps()])
    theta, shares = split_cells(jumps, centres, np.pi / (2 * _CELLS))
    hurst, mass = field.hurst(theta), field.topothesy(theta) * jnp.where(shares > 1e-3, shares, 0)
    least, most = jnp.where(mass > 0, hurst, 1).min(), jnp.where(mass > 0, hurst, 0).max()
    turn = jnp.exp(2j * theta)
    # H may be least on a whole arc; give its middle, or that of the first such arc if they cancel.
    lowest = jnp.where(mass > 0, hurst <= least + 1e-6, False)
    first = theta.ravel()[jnp.argmax(lowest)]
    middle = (turn * lowest * shares).sum() / (lowest * shares).sum()
    roughest = jnp.where(jnp.abs(middle) > 0.1, jnp.angle(middle) / 2, first)
    density = mass / mass.max() * jnp.exp(2 * (hurst - least) * jnp.log(wavelength / (2 * np.pi)))
    moment = (density * turn).sum() / density.sum()
    roughest = jnp.where(most - least > 1e-6, wrap_angle(roughest), jnp.nan)
    summary = least, most, roughest, most - least, jnp.angle(moment) / 2, jnp.abs(moment)
    return Anisotropy(*(nan_unless(model.is_valid(), value) for value in summary))
