"""What every command shares: errors and warnings as one line, progress bars and lists of numbers."""

import contextlib
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Annotated, TypeVar, overload

import typer
import typer.core

from jaxfields.numerics.notices import FieldWarning, Refusal

Number = TypeVar("Number", int, float)

USER_ERRORS = (ValueError, OSError, ImportError, MemoryError)
# For these kinds of `Refusal`, what to say in place of the advice to Python callers.
_ADVICE = {"batch": ""}
_LIST_OPTIONS = {"--shape", "--spacing", "--hurst", "--region", "--wavelengths"}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")

Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace output files that exist.")]
Match = Annotated[
    str, typer.Option(help="What look-alikes share with the data: spectrum (a Gaussian field), histogram or texture.")
]
Method = Annotated[str | None, typer.Option(help="auto (the default), spectral, bands, circulant or cholesky.")]
Shape = Annotated[str | None, typer.Option(metavar="N [N [N]]", help="Points along each axis, rows first.")]
Spacing = Annotated[
    str | None, typer.Option(metavar="DX [DX [DX]]", help="Distance between points; one, or one an axis.")
]


class Command(typer.core.TyperCommand):
    # The methods that these override take the base of `typer.Context`, which has no public name.

    def parse_args(self, ctx: typer.Context, args: list[str]) -> list[str]:  # type: ignore[override]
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

    def invoke(self, ctx: typer.Context) -> object:  # type: ignore[override]
        _keep_compiled_code()
        try:
            with _notices_as_lines():
                return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except USER_ERRORS as error:
            report_error(error, any("--overwrite" in option.opts for option in self.params))
            raise typer.Exit(1) from None


def _keep_compiled_code() -> None:
    from jaxfields.cli.cache import use_cache  # it imports JAX, which --help must not wait for

    use_cache()


@contextlib.contextmanager
def _notices_as_lines() -> Iterator[None]:
    """Print the library's warnings without the file and line of Python that issued them."""
    usual = warnings.formatwarning

    def as_line(
        message: Warning | str, category: type[Warning], filename: str, lineno: int, line: str | None = None
    ) -> str:
        ours = issubclass(category, FieldWarning)
        return f"Warning: {message}\n" if ours else usual(message, category, filename, lineno, line)

    warnings.formatwarning = as_line
    try:
        yield
    finally:
        warnings.formatwarning = usual


def error_text(error: Exception, can_overwrite: bool = True) -> str:
    """An error as one line, with advice that suits the command line in place of that for Python."""
    if isinstance(error, Refusal) and error.kind in _ADVICE:
        text = "; ".join(filter(None, [error.cause, _ADVICE[error.kind]]))
    elif isinstance(error, OSError) and error.filename:
        text = f"{error.filename}: {error.strerror}"
    elif isinstance(error, FileExistsError):
        text = str(error).removesuffix(", or pass overwrite=True") + ", or add --overwrite" * can_overwrite
    else:
        text = str(error)
    return " ".join(text.splitlines()) or type(error).__name__


def report_error(error: Exception | str, can_overwrite: bool = True) -> None:
    typer.echo(f"Error: {error if isinstance(error, str) else error_text(error, can_overwrite)}", err=True)


@overload
def numbers(option: str, text: str | None) -> list[float] | None: ...
@overload
def numbers(option: str, text: str | None, kind: type[Number]) -> list[Number] | None: ...
def numbers(option: str, text: str | None, kind: type = float) -> Sequence[float] | None:
    """The numbers that follow an option, or ``None`` if it was not given."""
    if text is None:
        return None
    try:
        return [kind(part) for part in text.split() or [""]]
    except ValueError:
        raise ValueError(f"{option} takes {'whole ' * (kind is int)}numbers, apart by spaces; got {text!r}") from None


def one_or_each(values: list[Number] | None) -> Number | list[Number] | None:
    return values[0] if values is not None and len(values) == 1 else values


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
