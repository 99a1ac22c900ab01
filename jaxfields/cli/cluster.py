"""Sharing a command's work between hosts."""

from typing import Annotated

import typer

Distributed = Annotated[
    bool, typer.Option("--distributed", help="Share the work between hosts, through jax.distributed.")
]


def join_cluster() -> None:
    """JAX finds Slurm, Open MPI and TPU slices by itself. Elsewhere the environment gives this process's place."""
    import os

    import jax

    count, index = (os.environ.get(name) for name in ("JAX_NUM_PROCESSES", "JAX_PROCESS_ID"))
    # The processes exchange no arrays, so CPUs need open no sockets for that.
    jax.config.update("jax_cpu_collectives_implementation", None)
    try:
        jax.distributed.initialize(
            num_processes=int(count) if count else None,
            process_id=int(index) if index else None,
        )
    except ValueError as error:
        raise ValueError(
            f"--distributed found no cluster ({error}); "
            "set JAX_COORDINATOR_ADDRESS, JAX_NUM_PROCESSES and JAX_PROCESS_ID"
        ) from None
    # Each process now learns its place and its devices. If it stayed in touch, JAX would abort it when another died.
    jax.local_devices()
    jax.distributed.shutdown()
