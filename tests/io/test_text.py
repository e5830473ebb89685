import struct

import pytest

from fktorch.errors import InputError
from fktorch.storage.text import decode

TEXT = "x (µm);y\n1,5;2\n"
WIDE = ["utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", *WIDE])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
def test_every_encoding_and_line_end_gives_the_same_text(encoding, newline):
    assert decode(TEXT.replace("\n", newline).encode(encoding), "a.csv") == TEXT


def test_empty_data_a_doubled_mark_and_a_dos_end():
    assert decode(b"", "a.csv") == ""
    assert decode("\ufeff1\n\x1a".encode("utf-8-sig"), "a.csv") == "1\n"


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"PK\x03\x04\x14\0\0\0", "workbook"),
        (struct.pack("<4d", 1, 2, 3, 4.1), "binary"),
        (b"1,2\n" * 5000 + b"\0\0", "binary"),
        (TEXT.encode("utf-16")[:-1], "binary"),
    ],
    ids=["zip", "doubles", "late zeros", "cut short"],
)
def test_binary_data_is_refused(data, cause):
    with pytest.raises(InputError, match=f"a.csv.*{cause}"):
        decode(data, "a.csv")
