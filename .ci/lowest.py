"""Print pip constraints that hold each dependency at the lowest version that is declared."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path(__file__).parents[1].joinpath("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + [
    own for name in extras.keys() - {"docs", "test"} for own in extras[name]
]:
    print(requirement.replace(">=", "=="))
