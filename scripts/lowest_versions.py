"""Print each dependency, pinned to the lowest version that pyproject.toml allows."""

import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    wanted = [each for name in ("tables", "onnx", "huggingface", "lightning") for each in extras[name]]
    print(*(each.replace(">=", "==") for each in project["dependencies"] + wanted))
