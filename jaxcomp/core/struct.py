"""Immutable records that are JAX pytrees."""

import copy
import dataclasses
import json
from typing import Any, Self, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field as part of the structure: it must be hashable, and a new value recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


def exportable(cls: type[T]) -> type[T]:
    """Let `jax.export` serialise functions that return this record, which has no static field.

    The stored form is the class's name and a JSON list of its fields. A field that is added later
    reads as `None` from older files, so fields may be added, but not renamed or reordered.
    """
    names = [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]

    def rebuild(aux_data: list[str], children: Any) -> T:
        record = object.__new__(cls)
        vars(record).update(dict.fromkeys(names) | dict(zip(aux_data, children, strict=True)))
        return record

    return jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=f"jaxcomp.{cls.__name__}",
        serialize_auxdata=lambda _: json.dumps(names).encode(),
        deserialize_auxdata=json.loads,
        from_children=rebuild,
    )


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Struct:
    """Base class whose subclasses are frozen dataclasses and pytrees.

    JAX rebuilds pytrees from tracers and placeholders. That bypasses the constructor here, so
    `__post_init__` sees only what a caller passed, and may validate it.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(init="__init__" not in vars(cls), frozen=True, eq=False, repr=False)(
            cls
        )
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        leaves = [field.name for field in fields if field.name not in fixed]

        def flatten(record: Struct) -> tuple[list[Any], tuple[Any, ...]]:
            values = vars(record)
            return [values[name] for name in leaves], tuple(values[name] for name in fixed)

        def flatten_with_keys(record: Struct) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(record)
            keys = map(jax.tree_util.GetAttrKey, leaves)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Any) -> Struct:
            record = object.__new__(cls)
            vars(record).update(zip(fixed + leaves, (*structure, *children), strict=True))
            return record

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        if unknown := changes.keys() - vars(self).keys():
            raise TypeError(f"{type(self).__name__} has no field {', '.join(sorted(unknown))}")
        record = copy.copy(self)
        vars(record).update(changes)
        return record

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({fields})"
