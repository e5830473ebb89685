"""Checkpoints: plain data and tensors under the key "fktorch", beside whatever a trainer adds."""

import io
import os
import pickle
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import torch

from fktorch.errors import InputError
from fktorch.storage.files import replacing
from fktorch.storage.migration import KEY, migrate
from fktorch.storage.unfolding import TooLargeError, check_unfolded
from fktorch.version import __version__

FORMAT = 3
#: Stages share their tensors, so a checkpoint unfolds to a few times its size, but not to this.
_MOST_UNFOLDED = 64


def write_checkpoint(content: dict[str, Any], path: str | os.PathLike) -> None:
    """Replace `path` atomically; on any failure the earlier file stays."""
    # Through memory, so that a full disk is an OSError and not an assertion inside torch.
    buffer = io.BytesIO()
    torch.save(content, buffer)
    buffer.seek(0)
    objects = torch.serialization.get_unsafe_globals_in_checkpoint(buffer)
    if objects:
        raise InputError(
            f"{path} was not written, since `load` would refuse its {min(objects)}; "
            "keep only tensors and plain Python data in a model's state and in the summary"
        )
    with replacing(path) as partial:
        partial.write_bytes(buffer.getbuffer())


def read_checkpoint(path: str | os.PathLike) -> dict[str, Any]:
    """The whole checkpoint, checked, with no code run. A folder stands for its last.ckpt."""
    path = Path(path) / "last.ckpt" if Path(path).is_dir() else Path(path)
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"cannot read the checkpoint {path}: {error.strerror}") from None
    with file:
        try:
            content = torch.load(_verified(file), map_location="cpu", weights_only=True)
        except TooLargeError:
            raise InputError(
                f"{path} unfolds to far more data than it holds; it was refused"
            ) from None
        except pickle.UnpicklingError:
            raise InputError(
                f"{path} holds code or objects, not just data; it was refused, and nothing was run"
            ) from None
        except Exception:  # each kind of damage raises something else
            cause = "is truncated, damaged or not a checkpoint"
            raise InputError(f"{path} {cause}; copy it or train again") from None
    entry = content.get(KEY) if isinstance(content, dict) else None
    if not isinstance(entry, dict) or not isinstance(entry.get("format"), int):
        raise InputError(f"{path} is not a checkpoint of fktorch")
    if entry["format"] > FORMAT:
        raise InputError(
            f"{path} has checkpoint format {entry['format']}, newer than the format {FORMAT} that "
            f"fktorch {__version__} reads; upgrade fktorch"
        )
    try:
        return migrated(content)
    except (KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged; copy it or train again") from None


def migrated(content: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint, changed in place to today's format."""
    if content[KEY]["format"] < FORMAT:
        migrate(content)
        content[KEY]["format"] = FORMAT
    return content


def _verified(file: BinaryIO) -> io.BytesIO:
    """A new archive of the entries, each of which has passed its checksum.

    torch checks none, and one flipped bit in an entry's attributes makes it return stale memory.
    """
    copy, size = io.BytesIO(), os.fstat(file.fileno()).st_size
    with zipfile.ZipFile(file) as archive, zipfile.ZipFile(copy, "w") as clean:
        # torch does not compress, so more than this is damage, or would flood the memory.
        if sum(entry.file_size for entry in archive.infolist()) > size:
            raise zipfile.BadZipFile
        for entry in archive.infolist():
            data = archive.read(entry)
            if entry.filename.lower().endswith("data.pkl"):
                check_unfolded(data, _MOST_UNFOLDED * size)
            clean.writestr(entry.filename, data)
    copy.seek(0)
    return copy
