"""``jaxfields check``."""

import typer

from jaxfields.cli.running import progress_bar


def check() -> None:
    """Test the main samplers' laws and a fit on this machine's device, and time them. It takes about a minute.

    Each sampler's mean squared increments are compared with a closed form. The exit code is 1 if any is more than
    five standard errors off, beyond the samplers' tolerance.
    """
    import jax

    import jaxfields as jf
    from jaxfields.numerics.arrays import float_dtype
    from jaxfields.workflows.self_check import CHECKS

    device, failed = jax.devices()[0], 0
    typer.echo(f"jaxfields {jf.__version__} and JAX {jax.__version__}, in {float_dtype()} on {device.device_kind}")
    typer.echo(f"{'':34}{'error':>8}{'allowed':>9}{'first call':>12}{'later':>10}")
    with progress_bar("Checking") as progress:
        for number, (name, run) in enumerate(CHECKS.items(), start=1):
            found = run()
            failed += not found.passed
            times = f"{found.first:10.1f} s{1e3 * found.later:7.1f} ms"
            typer.echo(f"{name:34}{found.error:8.2%}{found.allowed:9.2%}{times}  {'ok' if found.passed else 'FAILED'}")
            progress(number, len(CHECKS))
    if failed:
        typer.echo(f"Error: {failed} of {len(CHECKS)} checks failed on this device", err=True)
        raise typer.Exit(1)
