"""Reads problem files, and the built-in problems, which are problem files too."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fktorch.errors import InputError
from fktorch.io.problem.builtin import BUILTIN, builtin_names, suggest
from fktorch.io.problem.domains import build_domains, resolve, spell
from fktorch.io.problem.schema import check
from fktorch.io.problem.values import Fault
from fktorch.io.problem.yaml_data import MAX_BYTES, line_of, read_data
from fktorch.problems.parameters import check_names, read_parameters
from fktorch.problems.problem import Problem
from fktorch.storage.files import read_bytes
from fktorch.storage.text import decode

_SUFFIXES = (".yaml", ".yml", ".json")


def load_problem(path_or_name: str | os.PathLike[str]) -> Problem:
    """Read a YAML or JSON problem file or, if there is no such file, a built-in problem."""
    return read_problem(path_or_name, {})


def read_problem(path_or_name: str | os.PathLike[str], values: Mapping[str, Any]) -> Problem:
    """The same, with these values or ranges in place of those of some of its parameters."""
    if not isinstance(path_or_name, str | os.PathLike):
        raise InputError(f"expected a problem file or a built-in name, not {path_or_name!r:.60}")
    name = os.fspath(path_or_name)
    path = _find(name)
    remedy = "put a large outline in a geometry file, and name it with `file: {path: ...}`"
    data = read_data(decode(read_bytes(path, MAX_BYTES, remedy), name), name)
    if not data:
        raise InputError(f"{name} is empty; a problem file needs at least a `domain`")
    try:
        spec = check(data)
        arguments = spec.given() | build_domains(spec, path.parent)
        for key in ("dim", "format"):
            arguments.pop(key, None)
        if spec.time is not None:
            arguments["time"] = spec.time.given()
        if spec.point_sources is not None:
            arguments["point_sources"] = [source.given() for source in spec.point_sources]
        if spec.data is not None:
            arguments["data"] = resolve(path.parent, spec.data)
        for table in (table for table in (spec.tables or {}).values() if "file" in table):
            table["file"] = resolve(path.parent, table["file"])
        if values:
            check_names(values, stated := read_parameters(arguments.get("parameters")))
            arguments["parameters"] = stated | dict(values)
        return Problem(**arguments, name=path.stem)
    except InputError as error:
        raise _located(error, name, data) from None


def _find(name: str) -> Path:
    path = Path(os.path.expanduser(name))
    # A folder does not hide a built-in problem: a run's output is often named after it.
    if os.path.exists(path) and not os.path.isdir(path):
        return path
    if name in builtin_names():
        return BUILTIN / f"{name}.yaml"
    if os.path.isdir(path):
        raise InputError(f"{name or '.'} is a folder; give a problem file or a built-in name")
    try:
        nearby = [str(other) for other in path.parent.iterdir() if other.suffix in _SUFFIXES]
    except (OSError, ValueError):
        nearby = []
    raise InputError(f"{name} is not a file or a built-in problem; {suggest(name, nearby)}")


def _located(error: InputError, name: str, data: Any) -> InputError:
    """`error` with the file, line and key in front."""
    if isinstance(error, Fault):
        line, key = line_of(data, error.place), spell(error.place)
    else:
        # Problem knows nothing of files, but starts its messages with the keys at fault, as in
        # "drift[0]: ..." and "boundary part 2: flux: ...", where parts count from 1.
        words = re.findall(r"(part )?(\w+)", str(error))[:4]
        place = [
            int(word) - bool(part) if word.isdecimal() else word.lower() for part, word in words
        ]
        line, key = line_of(data, place), ""
    return InputError(
        name + (f", line {line}" if line else "") + (f": {key}" if key else "") + f": {error}"
    )
