import sys

import pytest

from fktorch.errors import InputError
from fktorch.geometry.extra import require


def test_a_missing_library_says_how_to_install_it(monkeypatch):
    assert require("fcpw").__name__ == "fcpw"
    monkeypatch.setitem(sys.modules, "fcpw", None)
    with pytest.raises(InputError, match=r'fcpw.*pip install "\.\[geometry\]"'):
        require("fcpw")
