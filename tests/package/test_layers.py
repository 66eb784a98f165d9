"""Imports run one way and in no circle, and importing the package has no side effects."""

import ast
import subprocess
import sys
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import copulalik

# Lowest first. The package's own `__init__` and `__main__` stand above them all.
LAYERS = [
    "_jax",
    "numerics",
    "data",
    "ranks",
    "populations",
    "likelihood",
    "selection",
    "observation",
    "inference",
    "analyses",
    "datasets",
    "saving",
    "plots",
    "compat",
    "cli",
]


def imported_names(path, package, modules):
    """Wherever the import stands: in a function, under TYPE_CHECKING, or as `import_module`."""
    for node in ast.walk(ast.parse(path.read_text())):
        match node:
            case ast.Import(names):
                yield from (alias.name for alias in names)
            case ast.ImportFrom(module, names, level):
                source = resolve_name("." * level + (module or ""), package)
                for inner in (f"{source}.{alias.name}" for alias in names):
                    yield inner if inner in modules else source
            case ast.Call(function, [ast.Constant(str(name)), *_]):
                if ast.unparse(function).endswith(("import_module", "__import__")):
                    yield resolve_name(name, package)


def import_graph(folder):
    """Each module of a package, with those of the same package that it imports."""
    parts = {p: p.relative_to(folder.parent).with_suffix("").parts for p in folder.rglob("*.py")}
    modules = {".".join(parts[path]).removesuffix(".__init__"): path for path in parts}
    return {
        name: set(imported_names(path, ".".join(parts[path][:-1]), modules)) & set(modules) - {name}
        for name, path in modules.items()
    }


def a_circle(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def rank(module):
    layer = module.partition(".")[2].partition(".")[0]
    return LAYERS.index(layer) if layer in LAYERS else len(LAYERS)


@pytest.fixture(scope="module")
def graph():
    return import_graph(Path(copulalik.__file__).parent)


def test_every_folder_has_its_place():
    folders = Path(copulalik.__file__).parent.glob("*/__init__.py")
    assert {path.parent.name for path in folders} == set(LAYERS)


def test_a_folder_imports_only_from_those_below_it(graph):
    assert [(a, b) for a in graph for b in graph[a] if rank(b) > rank(a)] == []


def test_nothing_imports_in_a_circle(graph):
    assert a_circle(graph) == []


@pytest.mark.parametrize(
    "way_back",
    [
        "import toy.a",
        "from toy import a",
        "from .a import name",
        "def later():\n    from toy.a import name",
        "if TYPE_CHECKING:\n    from . import a",
        "def later():\n    return importlib.import_module('toy.a')",
    ],
)
def test_a_circle_is_found_however_it_is_written(way_back, tmp_path):
    (toy := tmp_path / "toy").mkdir()
    for name, text in {"__init__": "", "a": "from toy.b import other", "b": ""}.items():
        (toy / f"{name}.py").write_text(text)
    assert a_circle(import_graph(toy)) == []
    (toy / "b.py").write_text(way_back)
    assert set(a_circle(import_graph(toy))) == {"toy.a", "toy.b"}


def test_importing_changes_no_setting_and_loads_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import copulalik
assert {k: jax.config.values[k] for k in before} == before
assert not {"matplotlib", "astropy", "arviz", "sklearn", "pandas"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # refused once a backend has started
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
