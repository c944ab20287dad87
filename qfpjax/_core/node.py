"""Frozen dataclasses that are pytrees."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self, TypeVar, cast, dataclass_transform

import jax

PyTree = Any
F = TypeVar("F", bound=Callable[..., Any])


def cached(function: F) -> F:
    """Remember recent results by structure: enough for any one program, with flat memory."""
    return cast(F, functools.lru_cache(maxsize=256)(function))


def static(**options: Any) -> Any:
    """Declare a field that is part of a node's structure, and so known when compiling."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Node:
    """Base of pytree dataclasses. Fields that hold plain functions are static too."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr="__repr__" not in vars(cls))(cls)
        jax.tree_util.register_pytree_with_keys(cls, _flatten, cls._unflatten)

    def replace(self, **changes: Any) -> Self:
        """Copy with some fields changed, without validating them again."""
        twin = copy.copy(self)
        vars(twin).update(changes)
        return twin

    @classmethod
    def _unflatten(cls, structure: Any, children: Any) -> Self:
        # JAX rebuilds trees around placeholders, which __post_init__ would reject.
        names, fixed = structure
        node = object.__new__(cls)
        vars(node).update(fixed, **dict(zip(names, children, strict=True)))
        return node


def _flatten(node: Any) -> tuple[list[tuple[Any, Any]], Any]:
    children, names, fixed = [], [], []
    for field in dataclasses.fields(node):
        value = getattr(node, field.name)
        if field.metadata.get("static") or (callable(value) and not isinstance(value, Node)):
            fixed.append((field.name, value))
        else:
            names.append(field.name)
            children.append((jax.tree_util.GetAttrKey(field.name), value))
    return children, (tuple(names), tuple(fixed))
