"""Matrix products in the full precision of their type.

By default XLA multiplies float32 matrices with 10 bits on a GPU, and with 7 on a TPU. Step-size
control would take that rounding for a solver's error, and Newton's method would not converge.
"""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def precise_products() -> Iterator[None]:
    """For what is traced meanwhile, unless the user has set a precision. It is also a decorator."""
    chosen = jax.config.values["jax_default_matmul_precision"]
    with jax.default_matmul_precision(chosen or "highest"):
        yield
