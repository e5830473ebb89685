"""Turn the bytes of a text file into text."""

import json
from collections.abc import Iterator

from bs4 import UnicodeDammit

from fktorch.errors import InputError


def decode(data: bytes, name: str) -> str:
    """The text in `data`, with "\\n" for line ends. `name` is for messages.

    It is Unicode or Windows-1252. A statistical detector such as charset-normalizer would take one
    short UTF-8 file in five for something else.
    """
    if not data.strip(b"\xef\xbb\xbf\xfe\xff"):  # The library takes no text for a failure.
        return ""
    encodings = [json.detect_encoding(data), "windows-1252", "latin-1"]
    text = UnicodeDammit(data, user_encodings=encodings).unicode_markup or ""
    if "\0" in text:
        raise InputError(
            f"{name} holds binary data, not text; save it as plain text, or a workbook as CSV"
        )
    # Python's csv module writes "\r\r\n" on Windows, and DOS tools end a file with Ctrl-Z.
    return (
        text.strip("\ufeff\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    )


def lines_of(text: str) -> Iterator[str]:
    """The lines of `text`, without ever holding all of them."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**20)
        end = len(text) if end < 0 else end
        yield from text[start:end].split("\n")
        start = end + 1
