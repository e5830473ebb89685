"""Read a user's file whole, within a limit."""

import os
from os import PathLike

from fktorch.errors import InputError


def read_bytes(path: str | PathLike[str], limit: int) -> bytes:
    """The contents of a file or pipe of at most `limit` bytes."""
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe reports no size, so the read itself has to stop at the limit.
            data = b"" if size > limit else file.read((size or limit) + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    if max(size, len(data)) > limit:
        raise InputError(f"{path} is over the limit of {limit >> 20} MB; use a smaller file")
    return data
