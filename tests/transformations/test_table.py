"""Runs each row of the table in docs/transformations.md.

`y' = -k y` from 2 is doubled whenever it is down to 1, so the period is `log(2) / k`. Each subject
turns what it computes into `1 / k`.
"""

import re
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify

import hybjax as hj
from tests.systems import close

LOW = hj.Boundary(lambda t, y, k: y - 1, hj.Transition("on", lambda t, y, k: 2 * y))
ATLAS = hj.Atlas({"on": hj.Patch(lambda t, y, k: -k * y, {"low": LOW})})
SECTION = hj.Section.at("on", "low")
K, KS = np.float64(2), np.array([2.0, 4.0])
VALUE, SLOPE, CURVATURE = 0.5, -0.25, 0.25


def simulate(k):
    return hj.simulate(ATLAS, 0.0, 0.5, 2.0, k, throw=False).events.t[0] / np.log(2)


def periodic_orbit(k):
    return hj.periodic_orbit(ATLAS, SECTION, 2.0, k, throw=False).period / np.log(2)


def ensemble(k):
    return hj.ensemble(simulate, chunk_size=2)(k * np.ones(3)).mean()


def under(setting, transform):
    def run(f):
        with setting():
            return transform(f)(K)

    return run


def in_control_flow(f):
    """The loop makes one turn."""
    loop = lambda k: lax.while_loop(lambda x: x > 1, f, k)
    return lax.scan(lambda _, k: (None, lax.cond(k > 0, loop, abs, k)), None, KS)[1]


def linearize(f):
    value, linear = jax.linearize(f, K)
    return value, linear(1.0), *jax.linear_transpose(linear, K)(1.0)


def exported(f):
    members = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float)
    return jax.export.export(jax.jit(hj.ensemble(f)))(members).call(KS)


def checkified(f):
    error, value = checkify.checkify(f, checkify.all_checks)(K)
    error.throw()
    return value


def filtered(f):
    module = eqx.Partial(lambda k, name: f(k), jnp.asarray(KS), "not an array")
    call = eqx.filter_checkpoint(lambda module: module())
    return jax.tree.leaves(eqx.filter_jit(eqx.filter_vmap(eqx.filter_grad(call)))(module))[0]


BOTH = [VALUE, SLOPE]
ROWS = {
    "jax.jit": (lambda f: jax.jit(f).lower(K).compile()(K), VALUE),
    "jax.vmap": (lambda f: jax.vmap(f)(KS), 1 / KS),
    "jax.grad": (lambda f: jax.value_and_grad(f)(K), BOTH),
    "jax.jvp": (lambda f: jax.jvp(f, (K,), (np.float64(1),)), BOTH),
    "jax.hessian": (lambda f: jax.hessian(f)(K), CURVATURE),
    "jax.linearize": (linearize, [*BOTH, SLOPE]),
    "jax.checkpoint": (lambda f: jax.grad(jax.checkpoint(f))(K), SLOPE),
    "jax.eval_shape": (lambda f: jax.eval_shape(jax.vmap(f), KS).shape, [2]),
    "lax.scan": (in_control_flow, 1 / KS),
    "jax.export": (exported, 1 / KS),
    "checkify.checkify": (checkified, VALUE),
    "jax.debug_nans": (under(lambda: jax.debug_nans(True), jax.value_and_grad), BOTH),
    "jax.debug_infs": (under(lambda: jax.debug_infs(True), jax.jit), VALUE),
    "jax.checking_leaks": (under(jax.checking_leaks, jax.jit), VALUE),
    "jax.numpy_dtype_promotion": (
        under(lambda: jax.numpy_dtype_promotion("strict"), jax.jit),
        VALUE,
    ),
    "jax.disable_jit": (under(jax.disable_jit, lambda f: f), VALUE),
    "eqx.filter_jit": (filtered, -1 / KS**2),
    "eqx.filter_jvp": (lambda f: eqx.filter_jvp(f, (K,), (np.float64(1),)), BOTH),
    "eqx.filter_closure_convert": (lambda f: eqx.filter_closure_convert(f, K)(K), VALUE),
}
# These need two devices, and test_sharding.py runs them.
SHARDED = {"jax.shard_map", "jax.set_mesh", "jax.pmap"}


@pytest.mark.parametrize(
    "subject",
    [simulate, *(pytest.param(x, marks=pytest.mark.slow) for x in (periodic_orbit, ensemble))],
)
@pytest.mark.parametrize("row", ROWS)
def test_row(row, subject):
    transformed, expected = ROWS[row]
    close(transformed(subject), expected, 1e-7)


def test_the_table_has_these_rows():
    page = (Path(__file__).parents[2] / "docs" / "transformations.md").read_text()
    table = page.partition("## What works")[2].partition("\n## ")[0]
    assert set(re.findall(r"^\| `([\w.]+)", table, re.MULTILINE)) == {*ROWS, *SHARDED}
