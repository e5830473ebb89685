"""Measure how much a pickle would unfold to, before anything in it is built.

A pickle can name one list many times, a tensor can repeat one number without end, and torch's safe
loader still calls `bytearray` and the like with any size. So a few kilobytes can ask for gigabytes.
"""

import io
import math
import pickle
from typing import Any

#: The bytes of a reference to an entry, and at most of a tensor's number.
_WORD = 8


class TooLargeError(Exception):
    pass


def check_unfolded(data: bytes, limit: int) -> None:
    """Raise `TooLargeError` if the objects in the pickle would take over about `limit` bytes."""
    reader = _DryRun(data, limit)
    reader.count(reader.load())


class _DryRun(pickle._Unpickler):
    """It imports and calls nothing. It is Python's own reader, since C's trusts a memo's index."""

    def __init__(self, data: bytes, limit: int) -> None:
        super().__init__(io.BytesIO(data))
        self._left = limit

    def persistent_load(self, pid: Any) -> None:
        """A tensor's storage is an entry of the archive, and so no larger than that."""

    def find_class(self, module: str, name: str) -> type:
        reader = self

        class Call(dict[Any, Any]):
            def __init__(self, *arguments: Any) -> None:
                reader.count(arguments)
                shape = arguments[2] if name.startswith("_rebuild_tensor") else arguments
                self.size = _WORD * math.prod(abs(n) for n in shape if isinstance(n, int))
                reader.spend(self.size)

            def __setstate__(self, state: Any) -> None:
                reader.count(state)

        return Call

    def count(self, content: Any) -> None:
        pending = [content]
        while pending:
            item = pending.pop()
            if isinstance(item, str | bytes):
                self.spend(len(item))
            elif isinstance(item, dict | list | tuple | set):
                self.spend(_WORD * len(item))
                pending += [*item, *item.values()] if isinstance(item, dict) else item
                self.spend(getattr(item, "size", 0))

    def spend(self, size: int) -> None:
        self._left -= size
        if self._left < 0:
            raise TooLargeError
