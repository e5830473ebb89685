import sys

import pytest

from fktorch.errors import InputError
from fktorch.geometry.extra import require


def test_a_missing_library_says_how_to_install_it(monkeypatch):
    assert require("igl").__name__ == "igl"
    monkeypatch.setitem(sys.modules, "igl", None)
    with pytest.raises(InputError, match=r'igl.*pip install "\.\[geometry\]"'):
        require("igl")
