import ast
import graphlib
from pathlib import Path

import jaxcomp


def test_no_modules_import_each_other_in_a_cycle():
    root = Path(jaxcomp.__file__).parent
    files = [file for file in root.rglob("*.py") if file.name != "__init__.py"]
    modules = {
        ".".join(file.relative_to(root.parent).with_suffix("").parts): file for file in files
    }

    def imported(file):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield from (node.module, *(f"{node.module}.{name.name}" for name in node.names))

    graph = {name: set(imported(file)) & set(modules) for name, file in modules.items()}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("jaxcomp.core.driver") < order.index("jaxcomp.lasso")
