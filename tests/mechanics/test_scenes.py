"""Random throws, wedges and stacks, in two and three dimensions."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybjax as hj
from tests.mechanics.time_stepping import time_stepped

INTEGRATOR = hj.Integrator(rtol=1e-9, atol=1e-11, max_steps=50_000, backend="native")
G = 9.81


class Scene(NamedTuple):
    """Its functions take a dict `p`, which has the `masses` of the coordinates, `mu` and `e`."""

    places: Callable
    is_height: np.ndarray
    draw: Callable
    constraints: Callable | None = None

    def energy(self, q, v, p, sign=1):
        return p["masses"] @ (v**2 / 2 + sign * G * self.is_height * q)

    def atlas(self):
        slip = lambda t, q, p: self.places(q, p)[:, 1:].squeeze()
        contact = hj.Contact(
            lambda t, q, p: self.places(q, p)[:, 0],
            slip=slip,
            friction=lambda t, q, p: p["mu"],
            restitution=lambda t, q, p: p["e"],
        )
        lagrangian = lambda t, q, v, p: self.energy(q, v, p, -1)
        return hj.mechanical(lagrangian, {"point": contact}, constraints=self.constraints)

    def draws(self, count):
        random = np.random.default_rng(0)
        return jax.tree.map(lambda *x: np.array(x), *(self.draw(random) for _ in range(count)))

    def stepped(self, p, t1):
        tidy = _onto_sphere if self.constraints else lambda q, v: (q, v)
        places, force = lambda q: self.places(q, p), -G * self.is_height * p["masses"]
        start = p["q"], p["v"], p["mu"], p["e"]
        return time_stepped(places, p["masses"], force, *start, t1, 20_000, tidy)


def _corners(q, half_sides):
    x, z = (np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * np.array([half_sides])).T
    c, s = jnp.cos(q[2]), jnp.sin(q[2])
    return jnp.stack([q[1] + s * x + c * z, q[0] + c * x - s * z], 1)


def _box(mu, tilt):
    start = dict(q=np.array([0, 1, tilt]), v=np.array([2.0, 0, 0]))
    return start | dict(masses=np.array([1, 1, 0.1]), mu=mu, e=0.3)


def _discs(q, p):
    """Each with the floor and with the wall at x = 0, and then with the other."""
    (x, z, angle), r = q.reshape(2, 3).T, p["radii"]
    dx, dz = x[1] - x[0], z[1] - z[0]
    between = jnp.sqrt(dx**2 + dz**2) - r.sum(), r.sum() * jnp.arctan2(dz, dx) - r @ angle
    gaps = jnp.concatenate([z - r, x - r, between[0][None]])
    return jnp.stack([gaps, jnp.concatenate([x + r * angle, z - r * angle, between[1][None]])], 1)


def _draw_discs(random):
    radii, masses = random.uniform(0.2, 0.4, 2), np.array([1, random.uniform(0.3, 3)])
    q = [random.uniform(0.45, 0.7), 0.6, 0, random.uniform(0.75, 1), 1.5, 0]
    return dict(
        q=np.array(q),
        v=np.array([-random.uniform(0, 2), 0, 0, -random.uniform(0, 2), 0, 0]),
        masses=np.stack([masses, masses, masses * radii**2 / 2], 1).ravel(),
        radii=radii,
        mu=random.uniform(0, 1),
        e=random.uniform(0, 0.8),
    )


def _vertices(points):
    """Of a body at `q[:3]`, which is turned by the quaternion `q[3:]`."""

    def places(q, p):
        w, u = q[3], jnp.broadcast_to(q[4:], points.shape)
        turned = points + 2 * jnp.cross(u, jnp.cross(u, points) + w * points) / (q[3:] @ q[3:])
        return jnp.roll(q[None, :3] + turned, 1, 1)

    return places


def _onto_sphere(q, v):
    unit = q[3:] / jnp.linalg.norm(q[3:])
    return q.at[3:].set(unit), v.at[3:].add(-(unit @ v[3:]) * unit)


def _draw_solid(random):
    q = np.append([0, 0, 0.5], random.normal(size=4))
    q, v = _onto_sphere(jnp.array(q), jnp.array(random.normal(size=7)))
    masses = np.array([1, 1, 1, *[4 * 0.03] * 4])
    return dict(q=q, v=v, masses=masses, mu=random.uniform(0.1, 1), e=random.uniform(0, 0.4))


def _solid(points):
    is_unit = lambda t, q, p: q[3:] @ q[3:] - 1
    return Scene(_vertices(0.2 * np.array(points)), np.eye(7)[2], _draw_solid, is_unit)


SCENES = {
    "box": Scene(
        lambda q, p: _corners(q, (0.5, 0.25)),
        np.array([0, 1, 0]),
        lambda random: _box(random.uniform(0.1, 1), random.uniform(-1.5, 1.5)),
    ),
    "discs": Scene(_discs, np.array([0, 1, 0] * 2), _draw_discs),
    "tetrahedron": _solid([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]),
    "cube": _solid([[x, y, z] for x in (-1, 1) for y in (-1, 1) for z in (-1, 1)]),
}


def runs_of(scene):
    """One program gives a run, and the derivative of its first coordinate in the friction."""
    atlas = scene.atlas()

    def with_slope(p, t1):
        def first(mu):
            y0, ts = (p["q"], p["v"]), jnp.linspace(0, t1, 30)
            options = dict(ts=ts, integrator=INTEGRATOR, throw=False)
            sol = hj.simulate(atlas, 0.0, t1, y0, p | {"mu": mu}, **options)
            return sol.y[0][0], (sol.ok, sol.ys)

        _, slope, (ok, ys) = jax.jvp(first, (p["mu"],), (1.0,), has_aux=True)
        return ok, ys, slope

    batch = jax.jit(lambda ps, t1: jax.lax.map(lambda p: with_slope(p, t1), ps))
    return lambda ps, t1: jax.device_get(batch(ps, t1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "count"), [("box", 300), ("discs", 100), ("tetrahedron", 20), ("cube", 24)]
)
def test_a_scene_ends_well_and_agrees_with_time_stepping(name, count):
    scene = SCENES[name]
    ps, runs = scene.draws(count), runs_of(scene)
    ok, (qs, vs), slopes = runs(ps, 3.0)
    assert np.flatnonzero(~ok).tolist() == [] and np.flatnonzero(np.isnan(slopes)).tolist() == []
    along = lambda fn: jax.jit(jax.vmap(jax.vmap(fn, (0, 0, None))))(qs, vs, ps)
    assert along(lambda q, v, p: scene.places(q, p)[:, 0]).min() > -1e-8
    energies = along(scene.energy)
    assert (energies[:, -1] < energies[:, 0]).all()

    # Before small differences have grown. A few draws are near a change in the order of events.
    ps = jax.tree.map(lambda x: x[:20], ps)
    _, (qs, _), slopes = runs(ps, 0.8)
    ahead, behind = (runs(ps | {"mu": ps["mu"] + x}, 0.8)[1][0][:, -1, 0] for x in (1e-5, -1e-5))
    assert np.isclose(slopes, (ahead - behind) / 2e-5, 1e-3, 1e-3).sum() >= 19
    few = jax.tree.map(lambda x: x[:10], ps)
    stepped, _ = jax.lax.map(lambda p: scene.stepped(p, 0.8), few)
    assert np.sort(abs(qs[:10, -1] - stepped).max(1))[-2] < 5e-3

    if name == "box":
        one = jax.tree.map(lambda x: np.repeat([x], 20, 0), _box(0.41, 1.485))
        assert_allclose(runs(one, 3.0)[2][0], -3.2059, atol=1e-4)


def _stacked(q, p):
    """A square on the floor, whose top is a floor for the lower corners of another."""
    z, x = (_corners(q[3:], (0.1, 0.1))[:2] - jnp.array([[q[1], q[0]]])).T
    c, s = jnp.cos(q[2]), jnp.sin(q[2])
    on_top = jnp.stack([c * z - s * x - 0.1, c * x + s * z], 1)
    return jnp.concatenate([_corners(q[:3], (0.1, 0.1))[:2], on_top])


def _draw_stack(random):
    ratio = random.choice([1e-3, 1, 30, 1e3])
    return dict(
        q=np.array([0, 0.1, 0, 0, 0.32, random.uniform(-0.05, 0.05)]),
        v=np.zeros(6),
        masses=np.outer([1, ratio], [1, 1, 0.02 / 3]).ravel(),
        mu=0.8,
        e=random.choice([0, 0.3]),
    )


@pytest.mark.slow
def test_squares_end_stacked_at_any_ratio_of_masses():
    scene = Scene(_stacked, np.array([0, 1, 0] * 2), _draw_stack)
    ok, (qs, vs), slopes = runs_of(scene)(scene.draws(60), 2.0)
    assert np.flatnonzero(~ok).tolist() == [] and np.isfinite(slopes).all()
    assert abs(qs[:, -1][:, [1, 2, 4, 5]] - [0.1, 0, 0.3, 0]).max() < 1e-8
    assert abs(vs[:, -1]).max() < 1e-8
