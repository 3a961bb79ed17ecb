"""An MkDocs hook that lists every public name for mkdocstrings, so none can be forgotten."""

import inspect
from typing import Any

from mkdocs.structure.files import File, Files

import jaxcomp as jc

NOTE = "\nThe examples here assume `import jax.numpy as jnp` and `from {} import *`.\n"
PAPER = "Numbers such as (4.9), and symbols such as B, are those of [the paper](../paper.md)."
MODULES = ("prox", "losses", "optax", "sklearn", "plot", "problems")


def _page_of(value: Any) -> str:
    """For a name in the package itself."""
    if value.__module__.endswith(".solution"):
        return "Results"
    is_method = value.__module__.startswith(
        ("jaxcomp.core", "jaxcomp.methods", "jaxcomp.polyhedral")
    )
    return "Methods" if is_method else "Solvers"


def _entries(module: Any, names: list[str]) -> str:
    """Functions come before classes."""
    text = NOTE.format(module.__name__)
    for name in sorted(names, key=lambda name: (name[0].isupper(), name)):
        value = getattr(module, name)
        text += f"\n::: {value.__module__}.{value.__qualname__}\n"
    return text


def on_files(files: Files, config: Any) -> Files:
    """A page for each module, and three for the package's own names."""
    own = [name for name in jc.__all__ if not inspect.ismodule(getattr(jc, name))]
    pages = {}
    for title in ("Solvers", "Results", "Methods"):
        names = [name for name in own if _page_of(getattr(jc, name)) == title]
        pages[title.lower()] = f"# {title}\n\nEach is `jc.<name>`. {PAPER}\n{_entries(jc, names)}"
    for name in MODULES:
        module = getattr(jc, name)
        pages[name] = f"# jc.{name}\n\n{module.__doc__}\n{_entries(module, module.__all__)}"
    for name, text in pages.items():
        files.append(File.generated(config, f"reference/{name}.md", content=text))
    return files
