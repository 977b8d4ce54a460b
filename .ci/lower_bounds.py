"""Print the lower bounds of pyproject.toml as exact pins, for pip's --constraint."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["cluster"] + extras["tables"]:
    print(requirement.partition(",")[0].replace(">=", "=="))
