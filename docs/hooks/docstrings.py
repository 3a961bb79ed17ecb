"""A griffe extension that prepares docstrings, which are written for `help`, for the reference."""

import re
from typing import Any

import griffe


def _one_each(entry: re.Match[str]) -> str:
    """Arguments that share a description each get it."""
    return "\n".join(f"    {name}:{entry[2]}" for name in entry[1].split(", "))


class Docstrings(griffe.Extension):
    """Fences the examples, keeps the stars in formulas, and finds the records' signatures."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            text, mark, example = obj.docstring.value.partition("\n>>> ")
            text = re.sub(r"`[^`]*`|\*\w+|\*", lambda m: r"\*" if m[0] == "*" else m[0], text)
            text = re.sub(r"(?m)^    (\w+(?:, \w+)+):(.*(?:\n {8}.*)*)", _one_each, text)
            obj.docstring.value = text + (f"\n```pycon{mark}{example}\n```" if mark else "")

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: Any) -> None:
        # A field's `static(default=...)` stands for that default, or for none.
        if isinstance(attr.value, griffe.ExprCall) and str(attr.value.function) == "static":
            attr.value = next((argument.value for argument in attr.value.arguments), None)

    def on_class_instance(self, *, cls: griffe.Class, **_: Any) -> None:
        # `Struct` makes a dataclass of each subclass, which reading the source does not show.
        is_record = cls.bases and not cls.path.startswith("jaxcomp.sklearn")
        if is_record and not any(str(base).endswith(("Enum", "Warning")) for base in cls.bases):
            name = griffe.ExprName("dataclasses.dataclass")
            cls.decorators.append(griffe.Decorator(name, lineno=None, endlineno=None))
