"""An install hint names what PyPI has, at the version that the extras ask for."""

import re
import tomllib
from pathlib import Path

from copulalik.data.problems import REQUIREMENTS

ROOT = Path(__file__).parents[2]


def test_hints_agree_with_the_extras():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    groups = ("tables", "plots", "arviz", "sklearn", "datasets")
    assert set(REQUIREMENTS.values()) == {entry for group in groups for entry in extras[group]}


def test_nothing_asks_pypi_for_copulalik():
    patterns = ("README.md", "docs/*.md", "notebooks/*.ipynb", "copulalik/**/*.py")
    paths = [path for pattern in patterns for path in ROOT.glob(pattern)]
    asking = re.compile(r"install\W+copulalik|copulalik\[")
    assert [path.name for path in paths if asking.search(path.read_text("utf-8"))] == []
