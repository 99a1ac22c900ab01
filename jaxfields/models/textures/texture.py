"""A texture: the statistics that hold its grains, pits and ridges, and the model whose draws have them."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np

from jaxfields.domains import per_axis
from jaxfields.models.base import DensityModel, check_model
from jaxfields.models.textures.distributions import Distribution
from jaxfields.models.textures.mapped import Reshaped
from jaxfields.numerics.arrays import Array, ArrayLike
from jaxfields.numerics.checks import POSITIVE, REAL, as_parameter
from jaxfields.numerics.scattering.covariances import ANGLES, covariance_count
from jaxfields.numerics.scattering.increments import DIRECTIONS, FEATURES, SHAPED
from jaxfields.numerics.storable import Storable

VERSION = 1  # of the wavelets, the features and their order


class Scattering(Storable):
    """The statistics of a profile's or an image's texture, which `scattering_covariances` measures. It is a pytree.

    Attributes:
        band_levels: ``(octaves, angles)``, the log rms of wavelet subbands. Octave j has wavelengths near 4·2ʲ steps.
        covariances: for each octave, a vector of the means and the covariances of the subbands' envelopes.
        increment_levels: ``(octaves + 1, directions)``, the log rms of second differences over 1, 2, 4, ... steps.
        increment_shapes: for up to 8 steps, six figures of those differences' histogram.
        spacing: that of the data, for each axis.
        version: that of these definitions.

    >>> Scattering([[0.0]], [[0.9, 0.2]], [[0.0], [1.0]], [[[0.0] * 6]] * 2, spacing=[1.0]).octaves
    1
    """

    band_levels: Array
    covariances: tuple[Array, ...]
    increment_levels: Array
    increment_shapes: Array
    spacing: tuple[float, ...] = eqx.field(static=True)
    version: int = eqx.field(static=True)

    def __init__(
        self,
        band_levels: ArrayLike,
        covariances: Sequence[ArrayLike],
        increment_levels: ArrayLike,
        increment_shapes: ArrayLike,
        spacing: Sequence[float],
        version: int = VERSION,
    ) -> None:
        if version != VERSION:
            raise ValueError(f"the texture's statistics have version {version!r}, and this release reads {VERSION}")
        if (ndim := len(spacing)) not in ANGLES:
            raise ValueError(f"a texture is of a profile or an image, so spacing has 1 or 2 numbers; got {ndim}")
        octaves, directions = max(len(covariances), 1), len(DIRECTIONS[ndim])
        self.band_levels = _table("band_levels", band_levels, (octaves, ANGLES[ndim]))
        rows = list(covariances) or [np.empty(0)]
        self.covariances = tuple(
            _table(f"covariances[{j}]", row, (covariance_count(j, ndim),)) for j, row in enumerate(rows)
        )
        self.increment_levels = _table("increment_levels", increment_levels, (octaves + 1, directions))
        shape = (min(octaves + 1, SHAPED), directions, FEATURES)
        self.increment_shapes = _table("increment_shapes", increment_shapes, shape)
        self.spacing, self.version = per_axis("spacing", spacing, ndim, POSITIVE), VERSION

    @property
    def octaves(self) -> int:
        return len(self.covariances)

    def __repr__(self) -> str:
        return f"<Scattering of {self.octaves} octaves, at spacing {self.spacing}>"


def _table(name: str, values: object, shape: tuple[int, ...]) -> Array:
    table = as_parameter(name, values, ndim=None)
    if table.shape != shape:
        raise ValueError(f"{name} must have shape {shape}; got {table.shape}")
    REAL.check(name, table)
    return table


class Texture(Reshaped):
    """Profiles or images with given ``statistics`` and histogram. ``look_alike(..., match="texture")`` draws from one.

    A draw starts as one of the Gaussian ``field``, which needs a spectral density, and descends the gradient of the
    statistics' misfit. It may have any size, but has the statistics' spacing. It is not meant to be differentiated.
    ``distribution`` is `Quantiles` or `TwoPhase`; ``nugget`` and ``tilt`` are as for `Mapped`.

    >>> import numpy as np, jaxfields as jf
    >>> from jaxfields.analysis.texture.scattering import scattering_covariances
    >>> from jaxfields.models.textures.distributions import Quantiles
    >>> data = np.abs(np.random.default_rng(0).normal(size=64).cumsum())
    >>> Texture(jf.FBF(0.5), Quantiles.of(data), scattering_covariances(data, octaves=1)).statistics
    <Scattering of 1 octaves, at spacing (1.0,)>
    """

    field: DensityModel
    distribution: Distribution
    statistics: Scattering
    nugget: Array
    tilt: Array | None

    def __init__(
        self,
        field: DensityModel,
        distribution: Distribution,
        statistics: Scattering,
        *,
        nugget: ArrayLike = 0.0,
        tilt: ArrayLike | None = None,
    ) -> None:
        check_model(field, DensityModel, "field")
        if not isinstance(statistics, Scattering):
            raise TypeError(f"statistics must come from scattering_covariances; got {type(statistics).__name__}")
        if isinstance(distribution, Distribution) and not distribution.has_units:
            raise TypeError(f"distribution must be Quantiles or TwoPhase; got {type(distribution).__name__}")
        self.field, self.distribution, self.statistics = field, distribution, statistics
        self.nugget = as_parameter("nugget", nugget)
        self.tilt = None if tilt is None else as_parameter("tilt", tilt, ndim=1)
        if super().ndim not in (None, self.ndim):
            raise ValueError(f"field and tilt must be {self.ndim}-D, as the statistics are; got {super().ndim}-D")

    @property
    def ndim(self) -> int:
        return len(self.statistics.spacing)
