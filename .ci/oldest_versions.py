"""Prints the lower bounds in pyproject.toml as exact requirements."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))[
    "project"
]
extras = (line for lines in project["optional-dependencies"].values() for line in lines)
print("\n".join(sorted({line.replace(">=", "==") for line in [*project["dependencies"], *extras]})))
