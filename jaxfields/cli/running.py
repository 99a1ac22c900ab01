"""What every command shares: errors as one line, the compilation cache, progress bars and lists of numbers."""

import contextlib
import os
import re
import sys
from collections.abc import Callable, Iterator
from typing import Annotated, Any

import typer
import typer.core

USER_ERRORS = (ValueError, OSError, ImportError, MemoryError)
_LIST_OPTIONS = {"--shape", "--spacing", "--hurst", "--region"}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")

Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace output files that exist.")]
Method = Annotated[str | None, typer.Option(help="auto (the default), spectral, bands, circulant or cholesky.")]
Shape = Annotated[str | None, typer.Option(metavar="N [N [N]]", help="Points along each axis, rows first.")]
Spacing = Annotated[
    str | None, typer.Option(metavar="DX [DX [DX]]", help="Distance between points; one, or one an axis.")
]


class Command(typer.core.TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Let an option take several numbers, as in ``--shape 256 256``."""
        joined: list[str] = []
        for argument in args:
            option, _, value = argument.partition("=")
            if value and option in _LIST_OPTIONS:
                joined += [option, value]
                continue
            if len(joined) > 1 and joined[-2] in _LIST_OPTIONS and _NUMBER.fullmatch(argument):
                joined[-1] += f" {argument}"
            else:
                joined.append(argument)
        return super().parse_args(ctx, joined)

    def invoke(self, ctx: Any) -> Any:
        _keep_compiled_code()
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except USER_ERRORS as error:
            report_error(error)
            raise typer.Exit(1) from None


def error_text(error: Exception) -> str:
    text = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else str(error)
    return (
        " ".join(text.splitlines())
        .replace("ask to overwrite it", "add --overwrite")
        .replace(" (use jax.vmap for many)", "")
        or type(error).__name__
    )


def report_error(error: Exception | str) -> None:
    typer.echo(f"Error: {error if isinstance(error, str) else error_text(error)}", err=True)


def numbers(option: str, text: str | None, kind: type = float) -> list[Any] | None:
    if text is None:
        return None
    try:
        return [kind(part) for part in text.split() or [""]]
    except ValueError:
        raise ValueError(f"{option} takes {'whole ' * (kind is int)}numbers, apart by spaces; got {text!r}") from None


def one_or_each(values: list[Any] | None) -> Any:
    return values[0] if values is not None and len(values) == 1 else values


def _keep_compiled_code() -> None:
    """Use JAX's persistent cache, in the user's cache folder unless they have chosen another."""
    import jax
    import platformdirs

    if jax.config.values["jax_compilation_cache_dir"] is None:
        folder = platformdirs.user_cache_path("jaxfields") / "compiled"
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """A function to call with the work done and the total. It draws only on a terminal, on standard error."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
