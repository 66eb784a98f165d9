"""What happens when an unstable part of JAX is gone, or behaves differently."""

import ast
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import copulalik as cl
from copulalik._jax import backends, compiling, executables, fallback, inspection, programs, tracing
from copulalik._jax.rows import map_rows

PACKAGE = Path(cl.__file__).parent
UNSTABLE = re.compile(
    r"jaxlib|jax\.(_|core\b|experimental|extend|interpreters|lib\b|make_jaxpr)|equinox\.(_|internal)"
)
X = np.linspace(0.0, 1.0, 8)


def dotted_names(path):
    """All that a file imports, reads as an attribute or names in `import_module`."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (start + alias.name for alias in node.names)
        elif isinstance(node, ast.Attribute):
            yield re.sub(r"^eqx\.", "equinox.", ast.unparse(node))
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            yield ast.unparse(node.args[0]).strip("'")


def test_unstable_parts_of_jax_are_used_only_where_there_is_a_fallback():
    names = {p.relative_to(PACKAGE).as_posix(): {*dotted_names(p)} for p in PACKAGE.rglob("*.py")}
    assert any(map(UNSTABLE.match, names["_jax/internals/lanes.py"]))
    others = {file: used for file, used in names.items() if not file.startswith("_jax/internals/")}
    found = {
        file
        for file, used in others.items()
        for name in used - {"jax.__version__"}
        if UNSTABLE.match(name) or name.startswith("copulalik._jax.internals")
    }
    assert found == {"_jax/backends.py", "_jax/cache.py", "_jax/inspection.py"}


@pytest.fixture
def later_jax(monkeypatch):
    """A JAX that has not been verified, and about which nothing has been decided yet."""
    decisions = backends.active, executables.can_be_kept, inspection.jaxpr_reader
    monkeypatch.setattr(fallback, "VERIFIED", ("0.0",))
    for decision in decisions:
        decision.cache_clear()
    yield monkeypatch
    for decision in decisions:
        decision.cache_clear()


def assert_rows_are_right():
    def total(p):
        return map_rows(lambda x, _: jnp.sin(p * x[::-1]).sum(), X.reshape(4, 2), chunk=2).sum()

    found = jax.jit(jax.value_and_grad(total))(2.0)
    assert_allclose(found, [np.sin(2 * X).sum(), (X * np.cos(2 * X)).sum()])


def test_this_jax_passes_the_self_checks_even_when_they_start_inside_a_trace(later_jax):
    assert_rows_are_right()
    assert backends.active() is not backends.STOCK and executables.can_be_kept()
    assert inspection.jaxpr_reader() is not None


def test_rows_do_without_internals_that_cannot_be_imported(later_jax):
    later_jax.setitem(sys.modules, "copulalik._jax.internals", None)
    with pytest.warns(RuntimeWarning, match="slower"):
        assert_rows_are_right()
    assert backends.active() is backends.STOCK


def test_rows_do_without_internals_that_give_wrong_numbers(later_jax):
    from copulalik._jax.internals import lane_rules

    later_jax.setitem(lane_rules.RULES, "rev", lambda _, arrays, *__: arrays)
    with pytest.warns(RuntimeWarning, match="ArithmeticError"):
        assert_rows_are_right()
    assert backends.active() is backends.STOCK


def test_vmap_takes_a_function_on_which_the_interpreter_fails(monkeypatch):
    from copulalik._jax.internals import lane_rules

    monkeypatch.setitem(lane_rules.RULES, "rev", lambda: None)
    with pytest.warns(RuntimeWarning, match="TypeError"):
        assert_rows_are_right()


@pytest.mark.slow
def test_both_backends_give_one_adaptive_likelihood(monkeypatch):
    value = np.array([[1.0, 2.0], [0.5, np.nan], [np.nan, 1.0], [np.nan, np.nan]])
    data = cl.Measurements(value, 0.3, upper=np.where(np.isnan(value), [np.nan, 1], np.nan))

    def value_and_gradient():
        def total(p):
            population = cl.Copula([dist.LogNormal(p, p)] * 2, p)
            return cl.log_likelihood(population, data, method="exact").sum()

        try:
            return jax.jit(jax.value_and_grad(total))(0.5)
        finally:
            jax.clear_caches()  # traced functions remember their backend

    own = value_and_gradient()
    monkeypatch.setattr(backends, "active", lambda: backends.STOCK)
    assert_allclose(value_and_gradient(), own, rtol=1e-10)


@pytest.mark.parametrize("fault", ["gone", "wrong", "raises"])
def test_nothing_is_proved_of_a_trace_that_cannot_be_read(fault, later_jax):
    short, long = (jax.jit(jnp.sin).trace(X[:rows]) for rows in (3, 5))
    reader = "copulalik._jax.internals.jaxprs"
    if fault == "gone":
        later_jax.setitem(sys.modules, "copulalik._jax.internals", None)
    elif fault == "wrong":
        later_jax.setattr(f"{reader}._agree", lambda *_: True)
    else:
        assert inspection.is_portable(short)
        for name in ("_equations", "_live"):
            later_jax.setattr(f"{reader}.{name}", None)
    with pytest.warns(RuntimeWarning, match="compiled more often"):
        assert not inspection.is_portable(short)
        assert not inspection.acts_row_by_row(short, long, (3, 5), (), 0)
        assert inspection.wiring(short) != inspection.wiring(short)


WRONG = SimpleNamespace(serialize=lambda _: (), deserialize_and_load=lambda **_: abs)


@pytest.mark.parametrize("serialiser", [None, WRONG], ids=["gone", "wrong"])
def test_programs_are_compiled_anew_if_they_cannot_be_stored(serialiser, later_jax, tmp_path):
    later_jax.setitem(sys.modules, "jax.experimental.serialize_executable", serialiser)
    with pytest.warns(RuntimeWarning, match="traced again"), cl.compile_cache(tmp_path):
        for _ in range(2):
            assert_allclose(programs.compile_for(jnp.sin, X, name="sine")(X), np.sin(X))
    assert not list(tmp_path.glob("*.program"))


def test_the_cache_does_without_a_reset(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "jax.experimental.compilation_cache.compilation_cache", None)
    given = jax.config.values[option := "jax_compilation_cache_dir"]
    jax.config.update(option, None)
    try:
        with cl.compile_cache(tmp_path):
            assert jax.config.values[option] == str(tmp_path.resolve())
            assert_allclose(programs.compile_for(jnp.sin, X, name="sine")(X), np.sin(X))
        assert jax.config.values[option] is None and list(tmp_path.glob("*.program"))
    finally:
        jax.config.update(option, given)


def test_an_option_that_xla_does_not_know_is_left_out(monkeypatch):
    monkeypatch.setattr(compiling, "_QUICK_EMITTERS", ("xla_no_such_option", False))
    assert compiling.compiler_options(brief=True) == {"xla_backend_optimization_level": 0}


def test_programs_that_differ_only_in_a_large_constant_have_different_digests():
    def digest(constant):
        return programs.digest(jax.jit(lambda x: x * constant).lower(1.0))

    assert digest(np.arange(1e4)) == digest(np.arange(1e4)) != digest(np.arange(1e4) % 9999)
    hidden = SimpleNamespace(as_text=lambda: "jax.const")
    assert programs.digest(hidden) != programs.digest(hidden)


@pytest.mark.parametrize("has_class", [True, False])
def test_tracers_are_told_from_known_values(has_class, monkeypatch):
    if not has_class:
        monkeypatch.setattr(tracing, "_TRACER", None)
    seen = []

    def look(x):
        seen.append(tracing.is_traced({"x": x}))
        return x.sum()

    for transform in (jax.jit, jax.vmap, jax.grad):
        transform(look)(jnp.asarray(X))
    assert seen == [True] * 3
    assert not tracing.is_traced([1.0, X, jnp.asarray(X), jax.random.key(0), "text"])
