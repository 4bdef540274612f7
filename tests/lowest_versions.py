"""Print pip constraints that hold each dependency at its lower bound in pyproject.toml."""

import re
import tomllib
from pathlib import Path

LOWER_BOUND = re.compile(r"([\w.-]+)[^;]*?>=\s*([\w.]+)")


def constraints(project):
    """One for each requirement that has a lower bound, in the extras too."""
    groups = [project["dependencies"], *project["optional-dependencies"].values()]
    bounds = (LOWER_BOUND.match(requirement) for group in groups for requirement in group)
    return [f"{bound[1]}=={bound[2]}" for bound in bounds if bound]


if __name__ == "__main__":
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
    print("\n".join(constraints(tomllib.loads(text)["project"])))
