"""Import all that the given programs, pages and notebooks would, without running them.

This also reaches imports inside functions, and the peers that a benchmark skips if they are absent.
Run it from the root of the checkout, with the Python of the environment in question.
"""

import ast
import json
import re
import sys
from collections.abc import Iterator
from pathlib import Path

# What a program may write, and the module that a library then imports behind its back.
HIDDEN = {
    "load_sample_image": "PIL",
    "jc.plot": "jaxcomp.plot",
    "jc.sklearn": "jaxcomp.sklearn",
    "progress=True": "tqdm",
}
# These take the name of a module.
BY_NAME = ("importlib.import_module", "timing.is_installed")


def code(file: Path) -> str:
    """The Python in a file, without a notebook's magic commands."""
    text = file.read_text(encoding="utf-8")
    if file.suffix == ".md":
        return "\n".join(re.findall(r"(?ms)^```python\n(.*?)^```", text))
    if file.suffix == ".ipynb":
        cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
        return re.sub(r"(?m)^( *)%.*", r"\1pass", "\n".join("".join(c["source"]) for c in cells))
    return text


def statements(source: str) -> Iterator[str]:
    """An import statement for each module that the code needs."""
    yield from (f"import {module}" for words, module in HIDDEN.items() if words in source)
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Import() | ast.ImportFrom():
                yield ast.unparse(node)
            case ast.Call(func, [ast.Constant(module)]) if ast.unparse(func) in BY_NAME:
                yield f"import {module}"


def main(files: list[str]) -> None:
    sys.path[0] = str(Path.cwd())
    failures = []
    for file in files:
        for statement in statements(code(Path(file))):
            try:
                exec(statement, {})
            except ImportError as error:
                failures.append(f"{file}: {statement}: {error}")
    if failures:
        raise SystemExit("\n".join(failures))


if __name__ == "__main__":
    main(sys.argv[1:])
