"""Read a file within a limit, and write one so that it is either all new or still all old."""

import os
import secrets
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fktorch.errors import InputError


def read_bytes(path: str | os.PathLike, limit: int, remedy: str = "use a smaller file") -> bytes:
    """The contents of a file or pipe of at most `limit` bytes."""
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe reports no size, so the read itself has to stop at the limit.
            data = b"" if size > limit else file.read((size or limit) + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    if max(size, len(data)) > limit:
        raise InputError(f"{path} is over the limit of {limit:,} bytes; {remedy}")
    return data


@contextmanager
def replacing(path: str | os.PathLike) -> Iterator[Path]:
    """Yield a sibling path to write to, which takes the place of `path` once it is on disk."""
    target = Path(path)
    # A name of its own, since each rank of a script may save to the same path at once.
    partial = target.with_name(_partial_name(target, secrets.token_hex(4)))
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        _rename(partial, target)
        _sync(target.parent)
    except OSError as error:
        # A failed write names no file, and the others name the sibling.
        if error.strerror and error.filename in (None, str(partial)):
            error.filename = str(target)
        raise
    finally:
        if os.path.lexists(partial):
            partial.unlink()


def remove_partials(target: Path) -> None:
    """Remove what killed writers of `target` left. No other process may be writing it."""
    for partial in target.parent.glob(_partial_name(target, "*")):
        partial.unlink()


def _partial_name(target: Path, mark: str) -> str:
    return f".{target.stem}.partial-{mark}{target.suffix}"


def _rename(partial: Path, target: Path) -> None:
    """Windows refuses while a reader or a virus scanner has either file open."""
    for _ in range(50 if sys.platform == "win32" else 0):
        with suppress(PermissionError):
            partial.replace(target)
            return
        time.sleep(0.1)
    partial.replace(target)


def _sync(folder: Path) -> None:
    """Make a rename outlast a power cut, where the system allows."""
    with suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def check_writable(folder: Path) -> None:
    """Create `folder` if need be, and prove that it takes a file."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            file.write(b"fktorch")
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"cannot write to {folder}: {cause}; choose another folder") from None
