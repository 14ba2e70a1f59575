"""Two rules of the package's style that ruff has no check for."""

import ast
import collections
from pathlib import Path

import hybjax

PACKAGE = Path(hybjax.__file__).parent
TREES = {str(x.relative_to(PACKAGE)): ast.parse(x.read_text()) for x in PACKAGE.rglob("*.py")}


def joined_assignments(tree):
    """The lines like `a, b = x, y`, but for those that exchange two values."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Assign):
            sides = node.targets[0], node.value
            if all(isinstance(x, ast.Tuple) for x in sides):
                left, right = ([ast.unparse(x) for x in side.elts] for side in sides)
                if left != right[::-1]:
                    yield node.lineno


def test_the_check_finds_a_joined_assignment():
    assert list(joined_assignments(ast.parse("a, b = b, a\na, b = 1, 2\na, b = f()"))) == [2]


def test_one_statement_a_line():
    assert not [f"{path}:{line}" for path, x in TREES.items() for line in joined_assignments(x)]


def test_a_class_name_means_one_thing():
    """Each model has its `Parameters`, and each processor its `Kernel`."""
    places = collections.defaultdict(list)
    for path, tree in TREES.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef) and not path.startswith("models"):
                places[node.name.lstrip("_")].append(path)
    del places["Kernel"]
    assert not {name: paths for name, paths in places.items() if len(paths) > 1}
