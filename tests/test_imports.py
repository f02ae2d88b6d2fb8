"""No module of the methods imports itself by way of others, not even for its annotations."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import distributed_sa.methods

ROOT = Path(distributed_sa.__file__).parents[1]


def imported(path, package):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from [module] if node.module else (f"{module}.{each.name}" for each in node.names)


def test_the_methods_have_no_circle_of_imports():
    graph = {}
    for path in Path(distributed_sa.methods.__file__).parent.rglob("*.py"):
        *package, name = path.relative_to(ROOT).with_suffix("").parts
        graph[".".join([*package, name])] = set(imported(path, ".".join(package)))
    order = list(TopologicalSorter(graph).static_order())
    assert order.index("distributed_sa.methods.adaptive.search") < order.index(
        "distributed_sa.methods.adaptive.loop"
    )
