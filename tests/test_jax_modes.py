"""Every model and every sampler, in every mode of JAX. CI runs this on two devices, with `JAX_NUM_CPU_DEVICES=2`."""

import contextlib
import inspect
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding

import jaxfields as jf
from jaxfields.models.base import DensityModel
from jaxfields.numerics.white_noise import KeyNoise
from jaxfields.samplers.table import SAMPLERS
from tests.leaks import checking_leaks

pytestmark = [pytest.mark.modes, pytest.mark.filterwarnings("ignore:.*(jit or vmap traces|above the tolerance)")]

LINE, PLANE, VOLUME = jf.Grid(32), jf.Grid((8, 6), 0.1, origin=0.03), jf.Grid((3, 3, 3))
POINTS = np.random.default_rng(0).random((9, 2))
COARSE = {"precision": 0.3}


def texture():
    data = np.abs(np.random.default_rng(0).normal(size=64).cumsum())
    return jf.Texture(jf.FBF(0.5), jf.Quantiles.of(data), jf.scattering_covariances(data, octaves=1))


# A model, a domain and the options of its plan. The first word of a name is the model's class.
CASES = {
    "FBF path": (lambda: jf.FBF(0.3), LINE, {}),
    "FBF volume": (lambda: jf.FBF(0.3), VOLUME, {}),
    "FBF points": (lambda: jf.FBF(0.3), POINTS, COARSE),
    "FGN": (lambda: jf.FGN(0.7), LINE, {}),
    "AFBF": (lambda: jf.AFBF(jf.Fourier(0.5, [0.2]), jf.Exp(jf.Fourier(0.0, [0.3]))), PLANE, {}),
    "AFBF function": (lambda: jf.AFBF(lambda t: 0.5 + 0.1 * jnp.cos(2 * t), jf.Steps([0, 1], [1, 2])), POINTS, {}),
    "Elementary": (lambda: jf.Elementary(0.5, 0.3, 0.2), PLANE, {"tolerance": 0.1}),
    "Elementary blended": (lambda: jf.Elementary(0.5, 0.3, 0.45), PLANE, {"tolerance": 0.1}),
    "AFBF3D": (lambda: jf.AFBF3D(0.5, lambda u: 1 + u[:, 2] ** 2), VOLUME, COARSE),
    "OperatorScaling": (lambda: jf.OperatorScaling((0.3, 0.4), 0.5), PLANE, {}),
    "OperatorScaling turned": (lambda: jf.OperatorScaling((0.3, 0.4), 0.5, angle=0.3), PLANE, {"method": "turned"}),
    "BrownianSheet": (lambda: jf.BrownianSheet((0.3, 0.6)), PLANE, {}),
    "Exponential": (lambda: jf.Exponential(0.3), POINTS[:, :1], {"method": "lines"}),
    "Gaussian": (lambda: jf.Gaussian(2.0), LINE, {"periodic": True}),
    "Matern": (lambda: jf.Matern(1.5, (0.2, 0.3), angle=0.4), PLANE, {}),
    "Stationary": (lambda: jf.Stationary(lambda u: jnp.exp(-(u**2).sum(-1)), 2.0), LINE, {}),
    "Intrinsic": (lambda: jf.Intrinsic(lambda lags: jnp.log1p((lags**2).sum(-1))), PLANE, {}),
    "Nonstationary": (lambda: jf.Nonstationary(lambda x, y: jnp.minimum(x, y).prod(-1)), PLANE, {}),
    "FBF compact": (lambda: jf.FBF(0.3), PLANE, {"method": "vecchia"}),
    "SelfAffine": (lambda: jf.SelfAffine(0.6, roll_off=2.0, blur=0.05), PLANE, {}),
    "Spectral": (lambda: jf.Spectral(lambda xi: 1 / (1 + xi[..., 0] ** 2), ndim=1), LINE, {}),
    "Sum": (lambda: jf.Sum([jf.FBF(0.4), jf.Exponential(3.0)]), LINE, {}),
    "MBF path": (lambda: jf.MBF(np.linspace(0.3, 0.6, 32), grid=LINE), LINE, {}),
    "MBF": (lambda: jf.MBF(lambda x: 0.4 + 0.2 * x[..., 0]), PLANE, {}),
    "MBF bands": (lambda: jf.MBF(0.4), PLANE, COARSE),
    "MBF kriged": (lambda: jf.MBF(np.linspace(0.3, 0.6, 32), grid=LINE), LINE, {"method": "kriging"}),
    "LAFBF": (lambda: jf.LAFBF(0.4, lambda x: x[..., 0], 0.5), PLANE, COARSE),
    "GAFBF": (lambda: jf.GAFBF(0.4, lambda x, theta: 2 + jnp.cos(2 * theta - x[..., 0])), PLANE, COARSE),
    "Warped": (lambda: jf.Warped.conformal(jf.FBF(0.4), [0.0, 0.5, 0.0]), PLANE, COARSE),
    "Mapped": (lambda: jf.Mapped(jf.Exponential(0.2), jf.Moments(0.5, 3.5)), PLANE, {}),
    "Mapped points": (lambda: jf.Mapped(jf.Exponential(0.2), jf.LogNormal(0.5)), POINTS, {}),
    "FBF unbounded": (lambda: jf.FBF(0.3), LINE, {"unbounded": True}),
    "Texture": (texture, LINE, {}),
    "FractionalPoisson": (lambda: jf.FractionalPoisson(0.3), PLANE, {}),
    "FractionalPoisson points": (lambda: jf.FractionalPoisson(0.3), POINTS, {}),
}


def build(name):
    make, where, options = CASES[name]
    return make(), jf.plan(make(), where, **options)


def test_the_table_has_every_model_and_every_sampler():
    public = [getattr(jf, name) for name in jf.__all__]
    models = {kind for kind in public if inspect.isclass(kind) and issubclass(kind, jf.Model)} - {jf.Model}
    built = [build(name) for name in CASES]
    assert models == {type(model) for model, _ in built}
    assert {row.plan for row in SAMPLERS} <= {type(plan) for _, plan in built}


@pytest.mark.parametrize("name", CASES)
def test_kernels_never_ask_whether_a_value_is_traced(name, monkeypatch):
    model, plan = build(name)
    # These two pass a closure's tracers on as arguments, and decide nothing by them.
    plumbing = {"jaxfields.numerics.double", "jaxfields.numerics.functions"}
    for module in [each for key, each in sys.modules.items() if key.startswith("jaxfields.") and key not in plumbing]:
        for question in {"is_concrete", "is_given", "is_staged_out", "host_values"} & vars(module).keys():
            monkeypatch.setattr(module, question, lambda *args, at=module: pytest.fail(f"{at.__name__} asked"))

    def kernel(model, plan):
        return plan.draw(plan.prepare(model), KeyNoise(jnp.zeros(2, np.uint32), jnp.zeros((), np.uint32)))

    assert jax.eval_shape(kernel, model, plan).shape == plan.domain.shape


def draws(key, model, plan):
    """Samples, and for a Gaussian model their gradient."""
    if not plan.gaussian:
        return jf.sample(key, model, plan, n=2)
    slopes = jax.grad(lambda model: jf.from_noise(jf.noise(key, plan), model, plan).std())(model)
    return jf.sample(key, model, plan, n=2), jax.tree.leaves(slopes)


def inference(key, model, plan):
    """Every other entry that serves the model, on data that differ from key to key."""
    ndim, found = plan.domain.ndim, {}
    points = plan.domain.points().reshape(-1, ndim)[:5]
    moved = jnp.asarray(points) + 1e-3 * jnp.broadcast_to(jax.random.uniform(key), points.shape)
    data = jax.random.normal(key, (16,) * ndim)
    if isinstance(model, jf.Mapped | jf.Texture):
        found["variogram"] = model.variogram(moved)
    else:
        found["covariance"] = model.covariance(moved, moved[::-1])
        found["krige"] = tuple(jf.krige(model, points[:3] + 0.01, data.ravel()[:5], points=points, nugget=0.1))
    if hasattr(model, "tangent") and ndim == 2:
        found["local"] = (
            model.orientation(moved),
            model.structure_tensor(moved),
            jax.tree.leaves(model.tangent(moved[0])),
        )
    if hasattr(model, "holder_exponent") and not isinstance(model, jf.Warped):
        found["variogram"] = model.variogram(moved), model.holder_exponent()
    if type(model) in (jf.FBF, jf.AFBF, jf.Matern):  # a fit is slow to trace, and the same for any model
        result = jf.fit(model, jf.empirical_variogram(data), nugget=True)
        found["fit"] = jax.tree.leaves((result.model, result.stderr))
    if plan.gaussian:
        likelihood = jf.likelihood(data.ravel()[:5], points=points, neighbours=2)
        found["restricted"] = likelihood(model, 0.1)
    if isinstance(model, DensityModel):
        found["density"] = model.spectral_density(moved + 1.0)
        if not isinstance(model, jf.Stationary):
            found["likelihood"] = jf.log_likelihood(model, data)
    return found


def mesh_of(kind):
    return jax.make_mesh((jax.device_count(),), ("d",), axis_types=(kind,))


def across_devices(mode, function, keys, *shared):
    """``function`` for each key, with the keys spread over the devices. The result is lowered, and not compiled."""
    mapped = jax.vmap(function, (0, *[None] * len(shared)))
    mesh = mesh_of(AxisType.Explicit if mode == "explicit" else AxisType.Auto)
    if mode == "shard_map":
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=(jax.P("d"), *[jax.P()] * len(shared)), out_specs=jax.P("d"))
    with jax.set_mesh(mesh):
        keys = jax.device_put(keys, NamedSharding(mesh, jax.P("d")))
        return jax.jit(mapped).lower(keys, *shared), keys


@contextlib.contextmanager
def strictly():
    with checking_leaks(), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 2)
# Inference does not depend on the plan, so one case of each model will do.
WORK = [(draws, name) for name in CASES]
WORK += [(inference, name) for name in {name.split()[0]: name for name in reversed(CASES)}.values()]
each_work = pytest.mark.parametrize(("work", "name"), WORK, ids=[f"{work.__name__}-{name}" for work, name in WORK])


@each_work
def test_strict_settings_and_export(work, name):
    """One trace serves for leaks, both kinds of promotion, and a serialised program with no call to the host."""
    with strictly():
        model, plan = build(name)
        exported = jax.export.export(jax.jit(work))(KEY, model, plan)
    assert not any("callback" in target for target in re.findall(r"custom_call @([\w.]+)", exported.mlir_module()))
    loaded = jax.export.deserialize(exported.serialize())
    assert loaded.in_tree == jax.tree.structure(((KEY, *build(name)), {}))


@each_work
@pytest.mark.parametrize("mode", ["shard_map", "explicit"])
def test_lowering_across_devices(work, name, mode):
    lowered, _ = across_devices(mode, work, KEYS, *build(name))
    assert {len(leaf.shape) > 0 and leaf.shape[0] for leaf in jax.tree.leaves(lowered.out_info)} == {len(KEYS)}


@pytest.mark.parametrize("name", CASES)
def test_devices_draw_the_fields_of_vmap(name):
    """Each sampler runs in one of the three modes. The tests above lower it in the two that change its types."""
    mode = ["shard_map", "explicit", "auto"][list(CASES).index(name) % 3]
    model, plan = build(name)

    def draw(key):
        return jf.sample(key, model, plan)

    lowered, keys = across_devices(mode, draw, KEYS)
    expected = np.asarray(jax.vmap(draw)(KEYS))
    # A texture's descent amplifies rounding.
    np.testing.assert_allclose(
        lowered.compile()(keys), expected, atol=(0.1 if name == "Texture" else 1e-3) * expected.std()
    )


@pytest.mark.parametrize("mode", ["shard_map", "explicit", "auto"])
def test_planning_and_fitting_on_each_device(mode):
    def work(key):
        hurst = jax.random.uniform(key, minval=0.3, maxval=0.7)
        path = jf.sample(key, jf.FBF(hurst), jf.Grid(200 + len(mode), origin=0.5))
        filled = jf.krige(jf.FBF(hurst), [[0.7]], path[:4], points=np.arange(4.0)[:, None])
        return (
            path,
            jf.fit(jf.FBF(0.5), jf.empirical_variogram(path)).model.hurst,
            jf.log_likelihood(jf.FBF(hurst), path),
            *filled,
        )

    lowered, keys = across_devices(mode, work, KEYS)
    for found, expected in zip(lowered.compile()(keys), jax.jit(jax.vmap(work))(KEYS), strict=True):
        np.testing.assert_allclose(found, expected, rtol=2e-3, atol=2e-3)


def test_noise_that_is_sharded_gives_fields_that_are():
    model, plan = build("FBF path")
    noise, mesh = jf.noise(KEY, plan, n=2), mesh_of(AxisType.Explicit)
    with jax.set_mesh(mesh):
        fields = jf.from_noise(jax.device_put(noise, jax.P("d")), model, plan)
    assert fields.sharding.spec[0] == "d"
    np.testing.assert_allclose(fields, jf.from_noise(noise, model, plan), atol=1e-5)


def test_a_deserialised_program_takes_new_values():
    model, plan = build("AFBF")
    loaded = jax.export.deserialize(jax.export.export(jax.jit(jf.sample))(KEY, model, plan).serialize())
    other = jax.tree.map(lambda leaf: 0.9 * leaf, model)
    np.testing.assert_allclose(loaded.call(KEY, other, plan), jf.sample(KEY, other, plan), atol=1e-4)
