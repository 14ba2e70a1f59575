"""Which part of the package may import which, and where private interfaces may be used."""

import ast
import functools
import graphlib
import importlib.util
import re
import sys
import types
from pathlib import Path

import jax
import pytest

import hybjax

PACKAGE = Path(hybjax.__file__).parent
# A part imports only from the groups before its own. Any other part comes after the last.
PARTS = [
    "_native",
    "_internals",
    "_compile",
    "_numerics",
    "_atlas",
    "_engine",
    "_ensemble",
    "_analysis",
]
ENGINE = "switches model stepping records events loop derivatives primitive api pointwise".split()
PRIVATE = re.compile(
    r"(jax\.(core|_src|interpreters|experimental)|equinox\.internal)\b|(diffrax|equinox)\._(?!_)"
)


def names_used(source, package):
    """The full name of all that a module imports, and of each attribute that it reads from that."""
    nodes, names, bound = list(ast.walk(ast.parse(source))), set(), {}
    for node in nodes:
        if isinstance(node, ast.Import):
            for alias in node.names:
                root = alias.name.partition(".")[0]
                bound[alias.asname or root] = alias.name if alias.asname else root
                names.add(alias.name)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                bound[alias.asname or alias.name] = f"{module}.{alias.name}"
                names.add(f"{module}.{alias.name}")
    for node in nodes:
        if isinstance(node, ast.Attribute):
            root, _, rest = ast.unparse(node).partition(".")
            if root in bound:
                names.add(f"{bound[root]}.{rest}")
    return names


@functools.cache
def uses():
    """Pairs of a module, as its path from the package's root, and a name that it uses."""
    pairs = []
    for path in sorted(PACKAGE.rglob("*.py")):
        module = path.relative_to(PACKAGE).with_suffix("").parts
        package = ".".join(("hybjax", *module[:-1]))
        pairs += [(module, name) for name in sorted(names_used(path.read_text(), package))]
    return pairs


def children(*folder):
    paths = PACKAGE.joinpath(*folder).iterdir()
    return {x.stem for x in paths if x.suffix == ".py" or any(x.glob("*.py"))} - {"__init__"}


def imports_among(*folder):
    """For each module or package in a folder, the others there that it imports."""
    graph, depth = {child: set() for child in children(*folder)}, len(folder)
    for module, name in uses():
        root, *target = name.split(".")
        if root == "hybjax" and module[:depth] == tuple(target[:depth]) == folder:
            user, used = module[depth], "".join(target[depth : depth + 1])
            if user != used and user in graph and used in graph:
                graph[user].add(used)
    assert any(graph.values())
    return graph


def against_the_order(graph, rank):
    return [(a, b) for a, used in graph.items() for b in used if rank(b) >= rank(a)]


def test_every_form_of_import_is_seen():
    source = """
import equinox as eqx, jax.numpy
from .. import _engine
from .._engine.loop import flow as f
def late():
    from jax import core
    return eqx.internal.unvmap_any, jax._src.util, _engine.model
"""
    assert names_used(source, "hybjax.plot") >= {
        "equinox.internal.unvmap_any",
        "hybjax._engine.loop.flow",
        "hybjax._engine.model",
        "jax._src.util",
        "jax.core",
    }


@pytest.mark.parametrize(
    "folder",
    ["", *"_native _internals _compile _engine _engine/model _analysis _mechanics".split()],
)
def test_imports_have_no_cycle(folder):
    graphlib.TopologicalSorter(imports_among(*Path(folder).parts)).prepare()


def test_the_parts_import_in_their_order():
    ranks = {part: i for i, row in enumerate(PARTS) for part in row.split()}
    graph = {part: used for part, used in imports_among().items() if part in ranks}
    assert not against_the_order(graph, lambda part: ranks.get(part, len(PARTS)))


def test_the_packages_of_the_engine_import_in_their_order():
    assert children("_engine") == set(ENGINE)
    assert not against_the_order(imports_among("_engine"), ENGINE.index)


def test_the_engine_is_used_only_through_its_exports():
    outside = [(module, name.split(".")) for module, name in uses() if module[0] != "_engine"]
    taken = [(module, x[2]) for module, x in outside if x[:2] == ["hybjax", "_engine"] and x[2:]]
    assert taken
    assert not [(module, name) for module, name in taken if name not in hybjax._engine.__all__]


def test_the_compiler_imports_nothing_else_of_the_package():
    names = [name.split(".")[:2] for module, name in uses() if module[0] == "_native"]
    assert {".".join(name) for name in names if name[0] == "hybjax"} == {"hybjax._native"}


def test_private_interfaces_are_used_in_one_module():
    assert {module for module, name in uses() if PRIVATE.match(name)} == {("_internals", "imports")}


@pytest.mark.parametrize(
    "module", ["jax.core", "jax.interpreters.batching", "equinox.internal"], ids=str
)
def test_a_missing_interface_is_named_with_a_remedy(module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, types.ModuleType(module))
    path = PACKAGE / "_internals" / "imports.py"
    spec = importlib.util.spec_from_file_location("hybjax._internals.again", path)
    with pytest.raises(ImportError, match="hybjax needs an interface") as caught:
        spec.loader.exec_module(importlib.util.module_from_spec(spec))
    for fact in (module, f"JAX {jax.__version__}", "Upgrade hybjax"):
        assert fact in str(caught.value)
