"""Print pip constraints that hold each dependency in pyproject.toml at its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
versions = {}
for requirement in project["dependencies"] + extras["arviz"]:
    bound = re.match(r"([\w-]+)>=([\d.]+)", requirement)
    if bound is None:
        raise SystemExit(f"{requirement!r} has no lower bound. Write it as name>=version.")
    versions[bound[1]] = bound[2]
# torch keeps the developers' pin: another release may be a CUDA build of several GB.
versions.update(requirement.split("==") for requirement in extras["dev"] if "==" in requirement)
for name, version in versions.items():
    print(f"{name}=={version}")
