"""The likelihood

The `AFBF` has six parameters: a mean and a first harmonic for each of h and c. Each row is a value with its gradient,
unless it says otherwise. NUTS runs one chain of 100 + 600 steps, with the mass matrix of a `fit`, which is timed too.
"""

import functools
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxfields as jf
from benchmarks.harness import duration, measure, ratio, table

Call = Callable[[], object]


def _afbf(vector: jax.Array) -> jf.AFBF:
    logit, log = (jf.Fourier(part[0], part[1:2], part[2:]) for part in (vector[:3], vector[3:]))
    return jf.AFBF(jf.Sigmoid(logit), jf.Exp(log))


TRUTH = np.array([0.4, 0.3, 0.1, 0.0, 0.3, 0.2])


def _image(side: int) -> np.ndarray:
    return np.asarray(jf.sample(jax.random.key(0), _afbf(TRUTH), jf.Grid((side, side))))


def _slope(function: Callable[..., jax.Array], *args: object) -> Call:
    return functools.partial(jax.jit(jax.value_and_grad(function)), *args)


def on_image(side: int, whittle: bool) -> Call:
    if whittle:
        return _slope(jf.log_likelihood, _afbf(TRUTH), jnp.asarray(_image(side)))
    return _slope(lambda model, likelihood: likelihood(model), _afbf(TRUTH), jf.likelihood(_image(side)))


def on_path(peer: bool) -> Call:
    """An exponential covariance in 1-D, for which tinygp is exact."""
    jax.config.update("jax_enable_x64", True)
    random = np.random.default_rng(0)
    times, values = np.cumsum(random.uniform(0.5, 1.5, 10**4)), random.normal(size=10**4)
    if not peer:
        likelihood = jf.likelihood(values, points=times[:, None])
        return _slope(lambda length, likelihood: likelihood(jf.Exponential(length)), 3.0, likelihood)
    import tinygp

    def value(length: jax.Array, times: jax.Array, values: jax.Array) -> jax.Array:
        kernel = tinygp.kernels.quasisep.Exp(length)
        return tinygp.GaussianProcess(kernel, times, assume_sorted=True).log_probability(values)

    return _slope(value, 3.0, times, values)


def on_points(peer: bool) -> Call:
    """Matérn 3/2 with 24 neighbours, in float64. With no gradient, since GraphGP's can hang on two cores."""
    jax.config.update("jax_enable_x64", True)
    random = np.random.default_rng(0)
    points, values = 100 * random.random((10**4, 2)), random.normal(size=10**4)
    if not peer:
        likelihood = jf.likelihood(values, points=points)
        return functools.partial(likelihood, jf.Matern(1.5, 3.0))
    import graphgp

    def value(length: jax.Array, graph: graphgp.Graph) -> jax.Array:
        kernel = graphgp.extras.matern_kernel(
            p=1, variance=1.0, cutoff=length, r_min=1e-3, r_max=200.0, n_bins=1000, jitter=1e-5
        )
        white = graphgp.generate_inv(graph, kernel, jnp.asarray(values))
        return -graphgp.generate_logdet(graph, kernel) - white @ white / 2

    return functools.partial(jax.jit(value), 3.0, graphgp.build_graph(jnp.asarray(points), n0=100, k=24))


def scattered_fit(count: int) -> Call:
    """On a random part of the pixels of a large image, given as points."""
    image = np.asarray(jf.sample(jax.random.key(0), jf.FBF(0.7), jf.Grid((1024, 1024))))
    points = np.argwhere(np.random.default_rng(0).random(image.shape) < count / image.size)
    return lambda: jf.fit(jf.FBF(0.5), jf.likelihood(image[tuple(points.T)], points=points)).model.hurst


def posterior() -> str:
    import numpyro

    image, start = _image(512), time.perf_counter()
    likelihood = jf.likelihood(image)
    result = jf.fit(_afbf(np.zeros(6)), likelihood)
    free = jf.parametrise(result.model)

    def potential(vector: jax.Array) -> jax.Array:
        return vector @ vector / 8 - likelihood(free.model(vector), baseline=result.log_likelihood)

    mass = jnp.asarray(result.covariance)
    kernel = numpyro.infer.NUTS(
        potential_fn=potential, inverse_mass_matrix=mass, dense_mass=True, adapt_mass_matrix=False
    )
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=100, num_samples=600, progress_bar=False)
    mcmc.run(jax.random.key(1), init_params=free.start)
    effective = numpyro.diagnostics.effective_sample_size(np.asarray(mcmc.get_samples())[None]).min()
    divergences = mcmc.get_extra_fields()["diverging"].sum()
    spent = duration(time.perf_counter() - start)
    return f"NUTS on 512² took {spent}, for at least {effective:.0f} effective samples and {divergences} divergences."


def report() -> str:
    pairs = [
        *((f"`AFBF`, {side}²", "`log_likelihood`", on_image, (side,)) for side in (128, 1024)),
        ("`Exponential`, 10,000 points of a line", "tinygp", on_path, ()),
        ("`Matern`, 10,000 points of a plane, value only", "GraphGP", on_points, ()),
    ]
    rows = []
    for name, peer, case, args in pairs:
        ours, theirs = (measure(case, *args, is_peer, repeats=9) for is_peer in (False, True))
        times = duration(ours.first), duration(ours.warm), f"{ours.memory:.2f} GB"
        rows.append((name, *times, f"{peer}, {duration(theirs.warm)}", ratio(theirs.warm, ours.warm)))
    for count in (25_000, 100_000):
        ours = measure(scattered_fit, count, repeats=1)
        times = duration(ours.first), duration(ours.warm), f"{ours.memory:.2f} GB"
        rows.append((f"a whole `fit` of an `FBF`, {count:,} points", *times, "", ""))
    return table(["case", "first", "warm", "memory", "peer, warm", "speed-up"], rows) + "\n\n" + posterior()
