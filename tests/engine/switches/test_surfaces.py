"""Which margins share a surface: those whose gradients in `(t, y)` are parallel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hybjax._engine.switches.holding import Arguments, HeldFunction
from hybjax._engine.switches.surfaces import normals_of, orientations


def shared(margins, root=0, dtype=np.float64):
    """The mask for the switches `margins(t, y) > 0`, at `t = 0` and `y = (1, 0)`."""
    at = Arguments((), jnp.zeros((), dtype), jnp.array([1, 0], dtype))
    jaxpr = jax.make_jaxpr(lambda t, y: [m > 0 for m in margins(t, y)])(at.t, at.y)
    fn = HeldFunction(jaxpr, at)
    normals = normals_of(fn, fn.outcomes(at), at)
    return (orientations(normals, normals[root]) != 0).tolist()


# Each has two margins, and whether their gradients at that point are parallel.
PAIRS = {
    "opposite signs": (lambda t, y: (y[1], -y[1]), True),
    "any scale": (lambda t, y: (1e-9 * (y[0] - 1 + y[1]), 1e9 * (y[0] - 1 + y[1])), True),
    "a circle spelt twice": (lambda t, y: (y @ y - 1, jnp.log(y @ y)), True),
    "a circle and its tangent": (lambda t, y: (y @ y - 1, y[0] - 1), True),
    "a parallel plane": (lambda t, y: (y[1], y[1] - 1), True),
    "moving together": (lambda t, y: (y[1] - jnp.sin(t), 3 * (t - y[1])), True),
    "two axes": (lambda t, y: (y[1], y[0] - 1), False),
    "two diagonals": (lambda t, y: (y[0] - 1 + y[1], y[0] - 1 - y[1]), False),
    "one at rest and one moving": (lambda t, y: (y[1], y[1] - t), False),
}


@pytest.mark.parametrize("name", PAIRS)
def test_two_margins(name):
    margins, parallel = PAIRS[name]
    assert shared(margins) == [True, parallel]


def test_the_root_names_the_surface():
    margins = lambda t, y: (y[1], y[0] - 1, -y[1], 2 - 2 * y[0])
    assert shared(margins, root=2) == [True, False, True, False]
    assert shared(margins, root=3) == [False, True, False, True]


def test_a_margin_in_time_alone_has_no_surface():
    margins = lambda t, y: (t, -t, t + 0 * y[1])
    assert shared(margins, root=0) == [False, False, False]
    assert shared(margins, root=2) == [False, False, True]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_half_of_the_digits_have_to_agree(dtype):
    half = float(np.finfo(dtype).eps) ** 0.5
    margins = lambda t, y: [y[1] + angle * (y[0] - 1) for angle in (0, half / 30, 30 * half)]
    assert shared(margins, dtype=dtype) == [True, True, False]
