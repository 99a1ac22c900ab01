"""Writing a file so that it is either whole or as it was."""

import contextlib
import contextvars
import errno
import io
import os
import pathlib
import stat
import uuid
from collections.abc import Iterator
from typing import BinaryIO

from typing_extensions import Buffer

Path = str | os.PathLike[str]

DRAFT = ".partial"  # as Zarr names its own drafts

# Within `together`: what ends each file once all are whole.
_waiting: contextvars.ContextVar[contextlib.ExitStack | None] = contextvars.ContextVar("waiting", default=None)


def check_writable(path: Path, overwrite: bool) -> pathlib.Path:
    """Fail now, before any long work, if ``path`` cannot be written."""
    target = pathlib.Path(path)
    with naming(path):
        if target.is_dir():
            raise IsADirectoryError(f"{target} is a folder; give a file name")
        if target.exists() and not target.is_file():
            raise OSError(f"{target} is a device or a pipe; give the name of a file")
        if target.exists() and not overwrite:
            raise FileExistsError(f"{target} exists; choose another name, or pass overwrite=True")
        if not target.parent.is_dir():
            raise FileNotFoundError(f"the folder {target.parent} does not exist")
        if not os.access(target.resolve().parent, os.W_OK):
            raise PermissionError(errno.EACCES, "Its folder cannot be written to")
    return target


@contextlib.contextmanager
def naming(path: Path, advice: str = "") -> Iterator[None]:
    """Make the system's errors name the user's ``path``, where they would name a draft or nothing."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, f"{error.strerror}{advice}", os.fspath(path)) from error


class _Watched(io.RawIOBase):
    """A file that shows no descriptor and remembers a failed write.

    Given a descriptor, NumPy writes through C's own buffer, and never learns that its last block did not fit.
    """

    def __init__(self, file: io.FileIO) -> None:
        self._file = file
        self.failure: OSError | None = None

    def writable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def write(self, data: Buffer) -> int:
        try:
            return self._file.write(data)
        except OSError as error:
            self.failure = error
            raise


@contextlib.contextmanager
def atomic_file(path: Path, overwrite: bool) -> Iterator[BinaryIO]:
    """An open file that takes the name ``path``, and any old file's permissions, once the block has ended well."""
    with contextlib.ExitStack() as stack:
        draft = stack.enter_context(_replacing(path, overwrite))
        with naming(path), draft.open("xb", buffering=0) as raw:
            _copy_permissions(pathlib.Path(path), draft)
            watched = _Watched(raw)
            try:
                with io.BufferedWriter(watched) as file:
                    yield file
            finally:
                if watched.failure is not None:  # A library may have reworded it, or swallowed it.
                    raise watched.failure
            os.fsync(raw.fileno())
        if (waiting := _waiting.get()) is not None:
            waiting.push(stack.pop_all())


@contextlib.contextmanager
def together() -> Iterator[None]:
    """Within it, no `atomic_file` takes its name until all are whole."""
    with contextlib.ExitStack() as waiting:
        token = _waiting.set(waiting)
        try:
            yield
        finally:
            _waiting.reset(token)


@contextlib.contextmanager
def _replacing(path: Path, overwrite: bool) -> Iterator[pathlib.Path]:
    target = check_writable(path, overwrite).resolve()
    draft = target.with_name(f".jaxfields-{uuid.uuid4().hex}{DRAFT}")
    try:
        yield draft
        check_writable(path, overwrite)
        with naming(path):
            draft.replace(target)
            flush_names(target.parent)
    finally:
        with contextlib.suppress(OSError):  # It is gone, or the error that matters is on its way.
            draft.unlink()


def _copy_permissions(old: pathlib.Path, draft: pathlib.Path) -> None:
    try:
        found = old.stat()
    except FileNotFoundError:
        return
    # Only a member may give a file to a group, only root to another user, and some file systems keep neither.
    for owner, group in ((-1, found.st_gid), (found.st_uid, -1)) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):
            os.chown(draft, owner, group)
    with contextlib.suppress(OSError):
        draft.chmod(stat.S_IMODE(found.st_mode))


def flush_names(folder: pathlib.Path) -> None:
    """Make a folder's new entries outlive a power cut."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:  # Windows opens no folder
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some network file systems flush no folder
            raise
    finally:
        os.close(descriptor)
