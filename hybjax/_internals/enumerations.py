"""Equinox's enumerations. An item wraps an integer code, which may be an array or a tracer."""

from typing import Any

import equinox as eqx


def enumeration_code(item: Any) -> Any:
    return item._value


def enumeration_item(enumeration: Any, value: Any) -> Any:
    """The item that has this code."""
    any_item = next(iter(enumeration._name_to_item.values()))
    return eqx.tree_at(enumeration_code, any_item, value)


def enumeration_names(enumeration: Any) -> list[str]:
    """The names of the items, by code."""
    return list(enumeration._name_to_item)
