"""A subroutine changes no result, and is traced, differentiated and translated once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from hybjax._compile import subroutine
from hybjax._native.cpu import compile_jaxpr
from hybjax._native.linking import Linker
from tests.native.harness import assert_same, natively, normal


def mixing(x, w):
    for k in range(6):
        x = jnp.sin(w * x + k)
    return jnp.cumsum(x) / len(x), x.argmax()


def thrice(fn):
    return lambda x, w: fn(fn(fn(x, w)[0], w)[0], w)[0].sum()


TRANSFORMS = {
    "value": lambda f: f,
    "reverse": lambda f: jax.value_and_grad(f, (0, 1)),
    "forward": lambda f: lambda x, w: jax.jvp(f, (x, w), (x, w)),
    "second": lambda f: jax.hessian(f, 1),
    "Jacobian": lambda f: jax.jacfwd(f),
}


@pytest.mark.slow(but=["reverse-3"])
@pytest.mark.parametrize("n", [3, 21])
@pytest.mark.parametrize("name", TRANSFORMS)
def test_it_equals_the_plain_function(name, n):
    x, w = normal(n), 0.5 * normal(seed=1)
    plain, called = (TRANSFORMS[name](thrice(fn)) for fn in (mixing, subroutine(mixing)))
    expected = jax.jit(jax.vmap(plain))(x, w)
    assert_same(natively(called, x, w, batched=[True, True]), expected, 1e4, floor=1)
    assert_same(jax.jit(jax.vmap(called))(x, w), expected, 1e4, floor=1)


@pytest.fixture
def functions(monkeypatch):
    """The bodies of the functions that are translated, in order. A kernel's root comes last."""
    bodies, add = [], Linker.add_function
    monkeypatch.setattr(Linker, "add_function", lambda *args: bodies.append(args[3]) or add(*args))
    return bodies


def test_three_calls_share_one_trace_one_derivative_and_one_translation(functions):
    traces = []

    @jax.custom_jvp
    def noted(x):
        return x

    noted.defjvp(lambda primals, tangents: traces.append("rule") or (*primals, *tangents))
    fn = subroutine(lambda x, w: traces.append("function") or mixing(noted(x), w))
    compile_jaxpr(jax.make_jaxpr(jax.grad(thrice(fn)))(jnp.ones(3), 0.5), [False] * 2)
    assert traces == ["function", "rule"]
    assert len(functions) == 3  # The function, its transpose and the root.


def test_a_value_comes_from_its_derivative_s_call_and_a_repeated_call_is_shared(functions):
    fn = subroutine(mixing)

    def program(x, w):
        return jax.jvp(lambda x: fn(x, w)[0], (x,), (x,)), fn(x, w)

    compile_jaxpr(jax.make_jaxpr(program)(jnp.ones(3), 0.5), [False] * 2)
    assert functions[-1].count("call void") == 1


def test_a_call_is_repeated_once_its_operand_or_its_result_has_been_overwritten():
    def program(fn):
        def run(x, w):
            x = jnp.cumsum(x)
            before = fn(x, w)[0].at[0].set(7.0)
            again = fn(x, w)[0]
            step = lambda _, x: x.at[1].add(fn(x, w)[0][2])
            return before, again, lax.fori_loop(0, 3, step, x)

        return run

    x, w = normal(70)[0], np.float64(0.3)
    assert_same(natively(program(subroutine(mixing)), x, w), program(mixing)(x, w), 1e3, floor=1)


def test_the_text_grows_in_proportion_to_the_results(functions):
    def length(count):
        fn = subroutine(lambda x: [jnp.sqrt(x + k) for k in range(count)])
        compile_jaxpr(jax.make_jaxpr(fn)(jnp.ones(8)), [False])
        return sum(map(len, functions[-2:]))

    assert length(160) < 4.5 * length(40)
