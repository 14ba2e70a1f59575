"""The rule of each primitive. Importing a module enters its rules in the table."""

from . import (
    calls,
    control,
    elementwise,
    indexing,
    layout,
    linalg,
    members,
    products,
    random,
    reductions,
    rescaled,
    svd,
)

__all__ = [
    "calls",
    "control",
    "elementwise",
    "indexing",
    "layout",
    "linalg",
    "members",
    "products",
    "random",
    "reductions",
    "rescaled",
    "svd",
]
