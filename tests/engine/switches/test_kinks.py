"""Which kinks are watched: those that a jump needs, and not those of a network."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hybjax._engine.switches.finding import Source, find_switches

straight_through = jax.custom_jvp(jax.nn.hard_tanh)
straight_through.defjvps(lambda tangent, *_: tangent)

# Each takes 20 numbers, and is given with its count of kinks and then of jumps.
CASES = {
    "a layer": (jax.nn.relu, 0, 0),
    "a leaky layer": (jax.nn.leaky_relu, 0, 0),
    "a relay after a network": (lambda x: jnp.sign(np.ones(20) @ jax.nn.relu(x)), 0, 1),
    "a clip after a layer": (lambda x: jnp.minimum(jax.nn.relu(x).sum(), 1), 1, 0),
    "contacts": (lambda x: jax.nn.relu(x) > 0, 20, 20),
    "contacts beside a layer": (lambda x: (jax.nn.relu6(x), jax.nn.relu(x[:3]) > 0), 3, 3),
    "the user's own rule": (lambda x: straight_through(x) > 0, 0, 20),
    "sorted values": (jnp.sort, 0, 0),
    "a winner": (lambda x: x == x.max(), 0, 20),
    "a test for NaN": (lambda x: jnp.nan_to_num(abs(x[0])), 1, 0),
}


@pytest.mark.parametrize("name", CASES)
def test_the_switches_that_are_found(name):
    fn, kinks, jumps = CASES[name]
    sites = find_switches(jax.make_jaxpr(fn)(jnp.zeros(20)), [Source.STATE]).sites
    assert sorted(site.is_kink for site in sites) == [False] * jumps + [True] * kinks
