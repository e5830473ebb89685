"""Print pip constraints that hold each dependency of the package at its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["geometry"] + extras["cad"]:
    if bounded := re.match(r"([\w-]+)>=([\d.]+)", requirement):
        print("{}=={}".format(*bounded.groups()))
