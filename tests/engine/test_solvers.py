"""Other solvers, controllers, states and precisions."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from jax.flatten_util import ravel_pytree

import hybjax as hj
from tests.systems import BALL, DROP, ball, close, times

# x'' = -w² x from rest at 1 hits the wall x = 0 at odd multiples of π / 2w.
WALL = hj.Boundary(lambda t, y, w: y[0], hj.Transition("free", lambda t, y, w: (y[0], -y[1])))
SPRING = hj.Atlas({"free": hj.Patch(lambda t, y, w: (y[1], -(w**2) * y[0]), {"wall": WALL})})
PID, CLIP = diffrax.PIDController, diffrax.ClipStepSizeController


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "tol"),
    [
        ({"solver": diffrax.Dopri8(), "rtol": 1e-12}, 1e-10),
        ({"solver": diffrax.Bosh3(), "rtol": 1e-8}, 1e-6),
        (
            {
                "solver": diffrax.Heun(),
                "stepsize_controller": diffrax.ConstantStepSize(),
                "dt0": 1e-3,
            },
            1e-5,
        ),
        ({"solver": diffrax.Euler(), "dt0": 1e-4}, 1e-3),
        ({"solver": diffrax.SemiImplicitEuler(), "dt0": 1e-4}, 1e-3),
        ({"solver": diffrax.KenCarp4(), "rtol": 1e-8}, 1e-6),
        (
            {
                "solver": diffrax.Dopri5(),
                "stepsize_controller": PID(1e-9, 1e-9, pcoeff=0.3, icoeff=0.4),
            },
            1e-7,
        ),
        ({"stepsize_controller": PID(1e-9, 1e-9, jump_ts=jnp.array([1.0, 2.0]))}, 1e-7),
        ({"stepsize_controller": diffrax.StepTo(jnp.linspace(0, 5, 101))}, 1e-7),
    ],
    ids=["Dopri8", "Bosh3", "Heun", "Euler", "symplectic", "KenCarp4", "PI", "jump_ts", "StepTo"],
)
def test_solvers_and_controllers(settings, tol):
    sol = hj.simulate(SPRING, 0.0, 5.0, (1.0, 0.0), 1.0, integrator=hj.Integrator(**settings))
    close(times(sol), [np.pi / 2, 3 * np.pi / 2], tol)
    close(sol.y[0], np.cos(5), tol)


def test_a_stiff_system_and_its_gradient():
    """y follows cos t, a million times faster, until it is down to the level."""
    field = lambda t, y, level: -1e6 * (y - jnp.cos(t)) - jnp.sin(t)
    low = hj.Boundary(lambda t, y, level: y - level, hj.Stop())
    atlas = hj.Atlas({"on": hj.Patch(field, {"low": low})})
    integrator = hj.Integrator(rtol=1e-8, solver=diffrax.Kvaerno5(), max_steps=2000)
    time = lambda level: hj.simulate(atlas, 0.0, 3.0, 2.0, level, integrator=integrator).t
    close(jax.jit(jax.value_and_grad(time))(0.6), [np.arccos(0.6), -1.25], 1e-6)


def test_float32():
    y0 = DROP.astype(np.float32)
    sol = hj.simulate(BALL, 0.0, 5.0, y0, ball(), throw=False)
    assert sol.y.dtype == sol.t.dtype == jnp.float32 and sol.result == hj.RESULTS.zeno
    close(times(sol)[:3], [1, 2, 2.5], 2e-6)
    close(sol.t, 3, 1e-3)
    assert hj.simulate(BALL, 0.0, 2000.0, y0, ball(e=1.0)).events.count == 1000


def test_without_x64():
    with jax.enable_x64(False):
        hopper = hj.models.hopper()
        run = lambda tau: hj.poincare(
            hopper.atlas, hopper.section, 0, hopper.y0, hopper.args._replace(tau=tau)
        )
        apex = jax.jit(jax.value_and_grad(lambda tau: run(tau).y[0, 0]))(41.86)
        close(apex, [1.288907170154, 0.0241128333], 1e-4)
        with pytest.raises(ValueError, match="jax_enable_x64"):
            hj.simulate(BALL, 0.0, 1.0, DROP, ball(), integrator=hj.Integrator(rtol=1e-9))


@pytest.mark.slow
def test_a_pytree_state_with_dense_output():
    field = lambda t, y, _: {"x": y["v"], "v": jnp.full((2, 2), -10.0), "age": 1}
    bounce = lambda t, y, _, fired: y | {"v": jnp.where(fired, -y["v"], y["v"])}
    floor = hj.Boundary(lambda t, y, _: y["x"], hj.Transition("air", bounce))
    atlas = hj.Atlas({"air": hj.Patch(field, {"floor": floor})})
    y0 = {"x": jnp.array([[5, 20], [5, 45]]), "v": jnp.zeros((2, 2), int), "age": 0}
    sol = hj.simulate(atlas, 0, 2.5, y0, dense=True, ts=[0.5, 2.5])
    close(times(sol), [1, 2])
    assert sol.events.fired[:2].tolist() == [
        [True, False, True, False],
        [False, True, False, False],
    ]
    close(sol.ys["age"], [0.5, 2.5])
    close(sol.evaluate(1.5)["x"], [[3.75, 8.75], [3.75, 33.75]])
    states = sol.evaluate(jnp.array([sol.events.t[0], 3.0]))
    close(states["v"][0], [[10, -10], [10, -10]])
    assert np.isnan(states["age"][1])


def _swing(t, y, args):
    return y[1], jnp.cos(t) - jnp.sin(y[0])


SWING = hj.Atlas({"on": hj.Patch(_swing)})
SOLVERS = {
    name: kind
    for name, kind in vars(diffrax).items()
    if isinstance(kind, type) and issubclass(kind, diffrax.AbstractSolver)
    if not name.startswith("Abstract") and name != "HalfSolver"
}
MULTISTEP = "LeapfrogMidpoint ReversibleHeun".split()
STOCHASTIC = (
    "ALIGN EulerHeun GeneralShARK ItoMilstein QUICSORT SEA ShARK ShOULD SlowRK SPaRK SRA1 "
    "StratonovichMilstein"
).split()
# These differ from another solver only in their tableau, which diffrax's own `step` reads.
ALIKE = "KenCarp3 KenCarp4 KenCarp5 Kvaerno4 Kvaerno5".split()


def _terms(solver):
    if isinstance(solver, diffrax.SemiImplicitEuler):
        speed = diffrax.ODETerm(lambda t, x, args: _swing(t, (x, 0), args)[1])
        return diffrax.ODETerm(lambda t, v, args: v), speed
    if isinstance(getattr(solver, "tableau", None), diffrax.MultiButcherTableau):
        return diffrax.MultiTerm(diffrax.ODETerm(lambda *_: (0.0, 0.0)), diffrax.ODETerm(_swing))
    return diffrax.ODETerm(_swing)


def _agrees_with_diffrax(solver, controller, dt0):
    """The steps are so long that any other method, or any other steps, would be far off."""
    integrator = hj.Integrator(solver=solver, stepsize_controller=controller, dt0=dt0)
    sol = hj.simulate(SWING, 0.0, 5.0, (1.0, 0.0), integrator=integrator, record=False)
    options = {"stepsize_controller": controller, "adjoint": diffrax.ForwardMode()}
    reference = diffrax.diffeqsolve(_terms(solver), solver, 0.0, 5.0, dt0, (1.0, 0.0), **options)
    close(sol.y, np.ravel(reference.ys), 1e-11)
    assert sol.stats["num_steps"] == reference.stats["num_steps"]


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(SOLVERS) - {*MULTISTEP, *STOCHASTIC, *ALIKE}))
def test_a_solver_gives_what_diffrax_does(name):
    implicit = issubclass(SOLVERS[name], diffrax.AbstractImplicitSolver)
    solver = SOLVERS[name](**{"root_finder": optx.Newton(1e-12, 1e-12)} if implicit else {})
    _agrees_with_diffrax(solver, diffrax.ConstantStepSize(), 0.25)


@pytest.mark.slow(but=["HalfSolver"])
@pytest.mark.parametrize(
    ("solver", "controller", "dt0"),
    [
        (diffrax.HalfSolver(diffrax.Euler()), PID(1e-2, 1e-2, pcoeff=0.3, dcoeff=0.1), 0.3),
        (diffrax.Bosh3(), PID(1e-4, 1e-6, dtmin=0.2, dtmax=0.25), 0.3),
        (diffrax.Bosh3(), CLIP(PID(1e-3, 1e-3), [1.0], [2.2], store_rejected_steps=10), 3.0),
        (diffrax.Bosh3(), diffrax.StepTo(np.array([0, 0.1, 2, 3, 5])), None),
    ],
    ids=["HalfSolver", "limits", "Clip", "StepTo"],
)
def test_a_controller_gives_what_diffrax_does(solver, controller, dt0):
    _agrees_with_diffrax(solver, controller, dt0)


@pytest.mark.parametrize("name", MULTISTEP + STOCHASTIC)
def test_any_other_solver_is_refused(name):
    cause = "carries values from step to step" if name in MULTISTEP else "needs several terms"
    for solver in (SOLVERS[name](), diffrax.HalfSolver(SOLVERS[name]())):
        with pytest.raises(ValueError, match=f"{name} {cause}"):
            hj.Integrator(solver=solver, dt0=0.1)


def test_a_solver_whose_state_only_counts():
    class Counting(diffrax.Euler):
        def init(self, *_):
            return jnp.array(0)

        def step(self, terms, t0, t1, y0, args, count, jumped):
            y, error, dense, _, result = super().step(terms, t0, t1, y0, args, None, jumped)
            return y, error, dense, count + 1, result

    growth = hj.Atlas({"on": hj.Patch(lambda t, y, _: y)})
    integrator = hj.Integrator(solver=Counting(), dt0=0.5)
    close(hj.simulate(growth, 0.0, 2.0, 1.0, integrator=integrator).y, 1.5**4)


def test_the_shortest_step():
    integrator = hj.Integrator(stepsize_controller=PID(1e-14, 1e-14, dtmin=0.3, force_dtmin=False))
    with pytest.raises(RuntimeError, match=r"dt_min_reached.*`dtmin`"):
        hj.simulate(SWING, 0.0, 5.0, (1.0, 0.0), integrator=integrator)


def _mixed(atol, y0, solver=None):
    """A large element at rest, and a tiny one that decays. Only `atol` controls the steps."""
    field = lambda t, y, _: ravel_pytree(y)[1](ravel_pytree(y)[0] * jnp.array([0, -30]))
    integrator = hj.Integrator(rtol=0.0, atol=atol, solver=solver)
    return hj.simulate(hj.Atlas({"on": hj.Patch(field)}), 0.0, 1.0, y0, integrator=integrator)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("atol", "y0", "solver"),
    [
        ([1e-2, 1e-22], np.array([1e6, 1e-9]), None),
        ({"big": 1, "small": np.array(1e-22)}, {"big": 1e6, "small": np.array([1e-9])}, None),
        (np.array([1e-2, 1e-22]), np.array([1e6, 1e-9]), diffrax.Kvaerno5()),
    ],
    ids=["list", "pytree", "implicit"],
)
def test_a_tolerance_for_each_element(atol, y0, solver):
    close(ravel_pytree(_mixed(atol, y0, solver).y)[0][1], 1e-9 * np.exp(-30), 2e-23)


def test_a_loose_element_does_not_shorten_the_steps():
    assert _mixed([1e-22, 1e-2], np.array([1e6, 1e-9])).stats["num_steps"] < 30


@pytest.mark.slow
def test_a_tolerance_for_each_element_with_events_derivatives_and_orbits():
    integrator = hj.Integrator(rtol=1e-10, atol=(1e-12, 1e-11))
    time = lambda w: hj.simulate(SPRING, 0, 2, (1.0, 0.0), w, integrator=integrator).events.t[0]
    close(jax.value_and_grad(time)(1.0), [np.pi / 2, -np.pi / 2])
    # A ball that always leaves the floor at 10 is in the air for 2.
    kick = hj.Transition("air", lambda t, y, _: (y[0], 10.0))
    floor = hj.Boundary(lambda t, y, _: y[0], kick)
    atlas = hj.Atlas({"air": hj.Patch(lambda t, y, _: (y[1], -10.0), {"floor": floor})})
    apex = hj.Section(lambda t, y, _: y[1])
    close(hj.periodic_orbit(atlas, apex, (4.0, 0.0), integrator=integrator).period, 2)


def test_a_tolerance_of_another_shape():
    with pytest.raises(ValueError, match="`atol` must be a number, or shaped like the state"):
        _mixed(np.ones(3), np.ones(2))
