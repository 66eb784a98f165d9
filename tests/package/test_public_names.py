"""The public names and signatures, so that a break is noticed.

After adding to them, run this file as a script to write the list again. A line may gain optional
arguments, but nothing in it may go.
"""

import functools
import importlib
import inspect
import re
from pathlib import Path

LIST = Path(__file__).with_name("public_names.txt")
MODULES = [
    "",
    ".datasets",
    ".plots",
    ".compat.leopy",
    ".compat.linmix",
    ".compat.sklearn",
    ".dependence",
]
CONVENTIONAL = {"self", "validate_args", "intermediates"}  # NumPyro gives these their meaning


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("copulalik")


def members(owner):
    """The public methods and properties that this package defines."""
    for base in filter(is_ours, reversed(owner.__mro__)):
        for name, member in vars(base).items():
            kinds = property | functools.cached_property | classmethod | staticmethod
            if name[0] != "_" and (inspect.isfunction(member) or isinstance(member, kinds)):
                yield name, getattr(owner, name)


def public():
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"copulalik{suffix}")
        for name in module.__all__:
            thing = found[f"{module.__name__}.{name}"] = getattr(module, name)
            if inspect.isclass(thing):
                found |= {f"{module.__name__}.{name}.{n}": m for n, m in members(thing)}
    return found


def arguments(thing):
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return ""
    signature = inspect.signature(thing.__init__ if inspect.isclass(thing) else thing)
    bare = []
    for p in signature.parameters.values():
        plain = p.default is p.empty or isinstance(p.default, int | float | str | tuple | None)
        if p.name != "self":
            bare.append(p.replace(annotation=p.empty, default=p.default if plain else ...))
    return str(inspect.Signature(bare))


def lines():
    return sorted(name + arguments(thing) for name, thing in public().items())


def test_the_list_is_current():
    assert lines() == LIST.read_text().splitlines()


def test_every_public_name_has_a_docstring():
    assert [name for name, thing in public().items() if not inspect.getdoc(thing)] == []


def documented(doc):
    """The names that head an entry of "Args" or "Attributes", or of NumPyro's ":param"."""
    sections = re.findall(r"^(?:Args|Attributes):\n((?: +.*\n?)+)", doc, re.MULTILINE)
    heads = re.findall(r"^    ([\w*][\w*, ]*):", "".join(sections), re.MULTILINE)
    heads += re.findall(r"^:param .*?(\w+):", doc, re.MULTILINE)
    return set(re.findall(r"\w+", " ".join(heads)))


def undocumented(thing, owner=None):
    """The arguments that neither `thing` documents, nor what it inherits from or overrides."""
    if not (arguments(thing) and is_ours(thing)) or thing.__name__ == "tree_unflatten":
        return []
    if inspect.isclass(thing):
        sources = [*filter(is_ours, thing.__mro__)]
        thing = thing.__new__ if issubclass(thing, tuple) else thing.__init__
    else:
        bases = owner.__mro__ if owner else ()
        sources = [thing, *(getattr(b, thing.__name__) for b in bases if thing.__name__ in vars(b))]
    known = CONVENTIONAL.union(*(documented(inspect.getdoc(source) or "") for source in sources))
    return [n for n in inspect.signature(thing).parameters if n not in known and n[0] != "_"]


def gaps():
    found = public()
    each = {name: undocumented(found[name], found.get(name.rpartition(".")[0])) for name in found}
    return {name: missing for name, missing in each.items() if missing}


def test_every_public_function_documents_its_arguments():
    assert gaps() == {}


def test_an_argument_that_is_only_mentioned_counts_as_undocumented():
    def function(first, second, third, **options):
        """Uses `third`.

        Args:
            first, **options: something that runs on to a line that starts with
                second: like an entry.
        """

    function.__module__ = "copulalik"
    assert undocumented(function) == ["second", "third"]


if __name__ == "__main__":
    LIST.write_text("\n".join(lines()) + "\n")
