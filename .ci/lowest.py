"""Print pip constraints that hold each dependency at its lower bound: python lowest.py [OTHER_PIN ...]"""

import re
import sys
import tomllib
from pathlib import Path

TOOLS = ("test", "bench", "site")  # extras that users do not install

settings = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())
project = settings["project"]
requirements = [*settings["build-system"]["requires"], *project["dependencies"]]
for extra, listed in project["optional-dependencies"].items():
    if extra not in TOOLS:
        requirements += [entry for entry in listed if not entry.startswith(project["name"])]

pins = {}
for requirement in requirements:
    bound = re.fullmatch(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)", requirement)
    if not bound:
        sys.exit(f"{requirement!r} in pyproject.toml must be of the form NAME>=VERSION")
    pins[bound[1]] = bound[2]
pins.update(pin.split("==") for pin in sys.argv[1:])
print("\n".join(f"{name}=={version}" for name, version in pins.items()))
