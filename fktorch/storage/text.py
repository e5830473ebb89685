"""Turn the bytes of a text file into text, however it was saved."""

import codecs
import re
from collections.abc import Iterator

from fktorch.errors import InputError

_BINARY_KINDS = {
    b"PK\x03\x04": "a zip archive (such as .xlsx, .ods or .npz)",
    b"\xd0\xcf\x11\xe0": "an Office document (such as .xls)",
    b"\x1f\x8b": "a gzip archive",
    b"\x93NUMPY": "a NumPy array",
    b"\x89HDF": "an HDF5 file",
    b"%PDF-": "a PDF document",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
_SNIFFED = 4096


def decode(data: bytes, name: str) -> str:
    """The text in `data`, with "\\n" for line ends and no byte-order mark.

    Reads UTF-8, UTF-16, UTF-32 and, failing those, Windows-1252. `name` is for messages.
    """
    for magic, kind in _BINARY_KINDS.items():
        if data.startswith(magic):
            raise InputError(f"{name} is {kind}, not text; save it as plain text")
    wide = _wide_encoding(data)
    try:
        text = data.decode(wide or "utf-8-sig")
    except UnicodeDecodeError:
        if wide:
            raise InputError(
                f"{name} is binary data or damaged {wide.upper()} text; save it as UTF-8 text"
            ) from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    # Some tools add a second mark, and DOS tools end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text or _CONTROL.search(text, 0, _SNIFFED):
        raise InputError(f"{name} holds binary data, not text; save it as plain text")
    # Python's csv module writes "\r\r\n" on Windows when a file is opened without newline="".
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def lines_of(text: str) -> Iterator[str]:
    """The lines of `text`, without ever holding all of them."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**20)
        end = len(text) if end < 0 else end
        yield from text[start:end].split("\n")
        start = end + 1


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, from a mark or from where the zero bytes of ASCII characters fall."""
    # UTF-32 comes first: its little-endian mark starts with that of UTF-16.
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    head = data[:_SNIFFED]
    zeros = tuple(2 * head[start::4].count(0) > len(head[start::4]) for start in range(4))
    return {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }.get((zeros[0], zeros[1], zeros[2], zeros[3]))
