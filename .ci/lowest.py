"""Print the lowest version of each declared dependency, as constraints for pip.

These are the package's own and those of the extras that users install. Each must have a floor.
"""

import re
import sys
import tomllib
from pathlib import Path

EXTRAS = ("dask", "examples", "plot")

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = (line for extra in EXTRAS for line in project["optional-dependencies"][extra])
for requirement in (*project["dependencies"], *extras):
    floor = re.fullmatch(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)", requirement)
    if floor is None:
        sys.exit(f"Write {requirement!r} in pyproject.toml as name>=version.")
    print("==".join(floor.groups()))
