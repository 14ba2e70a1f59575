"""Motion along a switch at which the field points from both sides."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hybjax as hj
from tests.engine.switches.test_fields import end, flowing
from tests.systems import TIGHT, close

SIGNS = {
    "sign": jnp.sign,
    "two comparisons": lambda v: jnp.where(v > 0, 1.0, jnp.where(v < 0, -1.0, 0.0)),
    "beside a kink": lambda v: jnp.sign(v) + 0 * abs(v),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SIGNS)
def test_dry_friction_stops_a_block(name):
    field = lambda t, y, mu: jnp.array([y[1], -10 * mu * SIGNS[name](y[1])])
    distance = lambda mu: end(field, jnp.array([0.0, 3.0]), mu)[0]
    close(jax.value_and_grad(distance)(0.5), [0.9, -1.8])


def _unit_or_zero(v):
    speed = jnp.linalg.norm(v)
    return jnp.where(speed > 0, v / jnp.where(speed > 0, speed, 1), 0)


UNIT_VECTORS = {
    "norm": lambda y: y[1:] / jnp.linalg.norm(y[1:]) + 0 * jnp.linalg.norm(y[1:]),
    "dot": lambda y: y[1] / jnp.sqrt(y[1:] @ y[1:]),
    "guarded": lambda y: _unit_or_zero(y[1:]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", UNIT_VECTORS)
def test_friction_on_a_vector_of_one_element_reverses_or_sticks(name):
    field = lambda t, y, p: jnp.hstack([y[1], -p[0] - p[1] * UNIT_VECTORS[name](y)])
    distance = jax.value_and_grad(lambda p: end(field, jnp.array([0.0, 2.0]), p)[0])

    def exact(p):
        stop = 2 / p.sum()
        return stop - jnp.maximum(p[0] - p[1], 0) * (2 - stop) ** 2 / 2

    ps = jnp.array([[3.0, 1.0], [0.5, 1.5]])
    for found, expected in zip(
        jax.vmap(distance)(ps), jax.vmap(jax.value_and_grad(exact))(ps), strict=True
    ):
        close(found, expected)


@pytest.mark.slow
def test_a_block_at_rest_breaks_away_when_the_force_is_enough():
    field = lambda t, y, mu: jnp.array([y[1], t - mu * jnp.sign(y[1])])
    distance = lambda mu: end(field, jnp.zeros(2), mu)[0]
    mus = jnp.array([0.5, 1.0, 3.0])
    left = np.maximum(2 - mus, 0)
    close(jax.vmap(jax.value_and_grad(distance))(mus), [left**3 / 6, -(left**2) / 2], 1e-8)


@pytest.mark.slow
def test_a_jump_in_the_force_ends_the_sticking():
    field = lambda t, y, p: jnp.array([y[1], jnp.where(t < p, 0.5, -3.0) - jnp.sign(y[1])])
    close(jax.value_and_grad(lambda p: end(field, jnp.zeros(2), p)[0])(1.2), [-0.64, 1.6])


@pytest.mark.slow
def test_stick_and_slip_agree_with_filippov():
    side = lambda sign: lambda t, y, f: jnp.array([y[1], jnp.sin(0.8 * t) - y[0] - f * sign(y[1])])
    patches = hj.filippov(side(lambda v: 1), side(lambda v: -1), lambda t, y, f: y[1])

    def slope(atlas):
        run = lambda f: hj.simulate(atlas, 0.0, 30.0, jnp.array([0.1, 0.3]), f, integrator=TIGHT).y
        return jax.vmap(lambda f: jax.jvp(run, (f,), (1.0,)))(jnp.linspace(0.1, 0.95, 12))

    close(slope(flowing(side(jnp.sign))), slope(patches), 1e-7)


def test_sliding_along_a_surface_that_moves():
    field = lambda t, x, u: -u * jnp.sign(x - jnp.sin(t))
    close(end(field, 1.5, 2.0, t1=7.0), np.sin(7))


@pytest.mark.slow
def test_a_boundary_on_the_same_surface_still_fires():
    field = lambda t, y, mu: jnp.array([y[1], -10 * mu * jnp.sign(y[1])])
    atlas = flowing(field, rest=hj.Boundary(lambda t, y, mu: y[1], hj.Stop()))
    stop = lambda mu: hj.simulate(atlas, 0.0, 2.0, jnp.array([0.0, 3.0]), mu).t
    close(jax.value_and_grad(stop)(0.5), [0.6, -1.2])


@pytest.mark.slow
def test_sticking_outlasts_the_ticks_of_a_clock():
    field = lambda t, y, mu: jnp.array([y[1], 0.3 - mu * jnp.sign(y[1])])
    far = hj.Boundary(lambda t, y, mu: 9 - abs(y[1]), hj.Stop())
    atlas = flowing(field, tick=hj.every(0.1, hj.Transition("on")), far=far)
    distance = lambda mu: hj.simulate(atlas, 0.0, 5.0, jnp.array([0.0, 3.0]), mu).y[0]
    close(jax.value_and_grad(distance)(5.3), [0.9, -0.18])


@pytest.mark.slow
def test_a_branch_goes_on_when_its_section_enters_the_sticking_phase():
    side = lambda sign: lambda t, y, f: jnp.array([y[1], jnp.sin(0.8 * t) - y[0] - f * sign])
    atlas = hj.filippov(side(1), side(-1), lambda t, y, f: y[1])
    section = hj.Section.every(2 * np.pi / 0.8)
    branch = hj.continuation(atlas, section, jnp.array([-1.5, 0.6]), lambda f: f, 0.7, 0.95)
    assert branch.reason == "reached_stop" and atlas.names[branch.orbit(-1).patch] == "sliding"
    close([point.parameter for point in branch.bifurcations], [0.817406386], 1e-7)


@pytest.mark.slow
def test_stiction_that_is_written_with_an_equality():
    """Under the force `t` the block stops, sticks, and breaks away at `t = p`."""

    def field(t, y, p):
        at_rest = t - jnp.clip(t, -p, p)
        return jnp.array([y[1], jnp.where(y[1] == 0, at_rest, t - p * jnp.sign(y[1]))])

    ps = np.linspace(0.8, 1.3, 11)
    speed = lambda p: end(field, jnp.array([0.0, 0.1]), p)[1]
    close(jax.vmap(jax.value_and_grad(speed))(ps), [(2 - ps) ** 2 / 2, ps - 2])


@pytest.mark.slow
@pytest.mark.parametrize(
    "relay",
    [lambda y, d: jnp.sign(y - jnp.clip(y, -d, d)), lambda y, d: 1.0 * (y != jnp.minimum(y, d))],
    ids=["sign", "inequality"],
)
def test_sliding_on_the_edge_of_a_dead_zone(relay):
    """From either side `y` meets the edge `d`, and stays until the drive reverses at t = 1."""
    field = lambda t, y, d: 1 - t - 3 * relay(y, d)
    edges, final = np.linspace(0.52, 0.9, 20), lambda d, y0: end(field, y0, d)
    for y0 in (0.5, 1.0):
        found = jax.vmap(jax.value_and_grad(final), (0, None))(edges, y0)
        close(found, [edges - 0.5, np.ones(20)])


@pytest.mark.slow
def test_a_guard_sees_the_friction_that_holds_the_block():
    """While the block sticks, `mu sign(v)` balances the force `t`. So `sign(v)` is `t / mu`."""
    load = hj.Boundary(lambda t, v, mu: 2 + jnp.sign(v) - 4 * t, hj.Stop())
    atlas = flowing(lambda t, v, mu: t - mu * jnp.sign(v), load=load)
    found = jax.value_and_grad(lambda mu, v0: hj.simulate(atlas, 0.0, 2.0, v0, mu).t)
    mus, exact = np.linspace(0.9, 1.5, 13), jax.value_and_grad(lambda mu: 2 / (4 - 1 / mu))
    for v0 in (0.1, 0.0, -0.1):
        close(jax.vmap(found, (0, None))(mus, v0), jax.vmap(exact)(mus))


@pytest.mark.slow
def test_a_mechanism_whose_joint_sticks():
    """Each half swing of a spring loses `2 mu`, until it ends within `mu` of the rest length."""
    wall, friction = hj.Contact(lambda t, q, mu: q + 5), lambda t, q, v, mu: -mu * jnp.sign(v)
    atlas = hj.mechanical(lambda t, q, v, mu: (v**2 - q**2) / 2, {"wall": wall}, force=friction)
    mus = np.linspace(0.06, 0.45, 40)
    swings = np.ceil((1 - mus) / (2 * mus) - 1e-9)
    rest = jax.vmap(lambda mu: hj.simulate(atlas, 0.0, 30.0, (1.0, 0.0), mu).y[0])(mus)
    close(rest, (-1) ** swings * (1 - 2 * mus * swings), 1e-6)
