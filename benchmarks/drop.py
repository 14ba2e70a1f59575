"""A robot from its file is dropped, beside MJX and MuJoCo.

It is let go at `q0` and runs for 1 s, without dry friction in its joints. Each actuator holds its
joint by `(kp (q0 - q) - kd v) / gear`, and the cost is the integral of those joints' squared
errors. The gradients are in the two gains, or in a thousand parameters from which they are summed.

An error is beside hybjax at a tolerance of 1e-11, or beside `--cost`. MJX runs with the file's own
soft contacts and step, and has a forward gradient only. MuJoCo is made stiff. Each contender runs
in a fresh process. Unitree's Go2 is measured with

    python benchmarks/drop.py go2.xml --geoms FL FR RL RR --gains 60 2 --speed 0.3 0.2 \\
        --pose 0 0 0.4 1 0.015 0.025 0  0 0.9 -1.8  0 0.9 -1.8  0 0.9 -1.8  0 0.9 -1.8
"""

import argparse
import importlib.resources
import json
import sys
import warnings
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from timing import Table, best_times, duration, in_fresh_process, machine, peak_memory, timed

import hybjax as hj

jax.config.update("jax_enable_x64", True)

HOPPER = importlib.resources.files("gymnasium") / "envs/mujoco/assets/hopper.xml"
HOPPER_POSE = 0, 1.35, 0.02, -0.2, -0.4, 0.25
PARAMETERS = 1000
# MuJoCo's stiff contacts settle in two steps of this length.
STIFF_STEP = 2e-5
# By row, its title, and the row of hybjax's that it is set beside.
ROWS = {
    "ours": ("hybjax", None),
    "mjx": ("MJX", "ours"),
    "stiff": ("MuJoCo, stiff", "ours"),
    "ours_gradient": ("hybjax, reverse gradient", None),
    "ours_many": (f"the same in {PARAMETERS} parameters", "ours_gradient"),
    "mjx_gradient": ("MJX, forward gradient", "ours_gradient"),
}


class Drop:
    def __init__(self, options: argparse.Namespace):
        self.model = model = mujoco.MjModel.from_xml_path(str(options.file or HOPPER))
        model.dof_frictionloss[:] = 0
        if options.geoms:
            named = np.isin(range(model.ngeom), [model.geom(x).id for x in options.geoms])
            others = ~named & (model.geom_bodyid > 0)
            model.geom_contype[others] = model.geom_conaffinity[others] = 0
        model.geom_margin[:] = 0
        model.geom_condim[:] = np.minimum(model.geom_condim, 3)
        self.q0 = np.array(options.pose or (model.qpos0 if options.file else HOPPER_POSE), float)
        mujoco.mj_normalizeQuat(model, self.q0)
        self.v0 = np.pad(options.speed, (0, model.nv - len(options.speed)))
        joints = model.actuator_trnid[:, 0]
        self.places = model.jnt_qposadr[joints]
        self.dofs = model.jnt_dofadr[joints]

    def control(self, q, v, gains):
        torques = gains[0] * (self.q0 - q)[self.places] - gains[1] * v[self.dofs]
        return torques / self.model.actuator_gear[:, 0]

    def error(self, q):
        return ((q - self.q0)[self.places] ** 2).sum()


def by_hybjax(drop: Drop, integrator: hj.Integrator, gains_of: Callable = lambda x: x) -> Callable:
    atlas = hj.robot(drop.model, control=lambda t, q, v, p: drop.control(q, v, gains_of(p)))
    options = dict(integrand=lambda t, y, _: drop.error(y[0]), integrator=integrator, record=False)
    return lambda p: hj.simulate(atlas, 0.0, 1.0, (drop.q0, drop.v0), p, **options).integral


def by_mjx(drop: Drop) -> Callable:
    from mujoco import mjx

    model = mjx.put_model(drop.model)
    start = mjx.make_data(drop.model).replace(qpos=jnp.array(drop.q0), qvel=jnp.array(drop.v0))
    step = drop.model.opt.timestep

    def cost(gains):
        def advance(data, _):
            data = mjx.step(model, data.replace(ctrl=drop.control(data.qpos, data.qvel, gains)))
            return data, drop.error(data.qpos)

        return step * jax.lax.scan(advance, start, length=round(1 / step))[1].sum()

    return cost


def by_stiff_mujoco(drop: Drop) -> Callable:
    """The controller is called from Python, as its users do."""
    model = drop.model
    model.opt.timestep = STIFF_STEP
    model.opt.integrator = mujoco.mjtIntegrator.mjINT_EULER
    model.opt.cone = mujoco.mjtCone.mjCONE_ELLIPTIC
    model.geom_solref[:] = model.jnt_solref[:] = 2 * STIFF_STEP, 1
    model.geom_solimp[:, :2] = model.jnt_solimp[:, :2] = 0.9999

    def cost(gains):
        data = mujoco.MjData(model)
        data.qpos, data.qvel = drop.q0, drop.v0
        total = 0.0
        for _ in range(round(1 / STIFF_STEP)):
            data.ctrl = drop.control(data.qpos, data.qvel, gains)
            mujoco.mj_step(model, data)
            total += STIFF_STEP * drop.error(data.qpos)
        return total

    return cost


def contender(row: str, drop: Drop, gains: np.ndarray) -> Callable[[], object]:
    """A call that gives the cost, or its slope in the first gain."""
    if row == "stiff":
        return partial(by_stiff_mujoco(drop), gains)
    if row.startswith("mjx"):
        cost = by_mjx(drop)
        compiled = jax.jit(cost if row == "mjx" else jax.jacfwd(cost))
    else:
        integrator = hj.Integrator(rtol=1e-11, atol=1e-13) if "exact" in row else hj.Integrator()
        if row == "ours_many":
            cost = by_hybjax(drop, integrator, lambda p: p.reshape(-1, 2).sum(0))
            gains = np.tile(2 * gains / PARAMETERS, PARAMETERS // 2)
        else:
            cost = by_hybjax(drop, integrator)
        compiled = jax.jit(cost if row in ("ours", "exact") else jax.grad(cost))
    return lambda: np.ravel(compiled(gains))[0]


def measure(options: argparse.Namespace) -> dict[str, float]:
    warnings.simplefilter("ignore")
    drop = Drop(options)
    loading, call = timed(lambda: contender(options.alone, drop, np.array(options.gains)))
    first, value = timed(call)
    is_timed = not options.quick and "exact" not in options.alone
    (later,) = best_times([call], 1, rounds=2) if is_timed else [first]
    return {
        "first": loading + first,
        "later": later,
        "value": float(value),
        "memory": peak_memory(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("file", nargs="?", help="by default, Gymnasium's hopper")
    parser.add_argument("--pose", type=float, nargs="+", help="q0, by default the file's")
    parser.add_argument("--speed", type=float, nargs="+", default=[0.0], help="the start of v0")
    parser.add_argument("--gains", type=float, nargs=2, default=[300.0, 20.0])
    parser.add_argument("--geoms", nargs="+", help="those that may touch, by default all")
    parser.add_argument("--cost", type=float, help="the right cost, from an independent solver")
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--quick", action="store_true", help="two rows, to see that it runs")
    parser.add_argument("--alone", help="run one row here, and print JSON")
    options = parser.parse_args()
    if options.alone:
        return print(json.dumps(measure(options)))

    def run(row: str) -> dict[str, float]:
        return in_fresh_process(__file__, *sys.argv[1:], "--alone", row)

    print(machine())
    rows = ["ours", "mjx"] if options.quick else options.rows
    got = {row: run(row) for row in rows}
    cost = options.cost or (got["ours"] if options.quick else run("exact"))["value"]
    slope = run("exact_gradient")["value"] if any("_" in row for row in rows) else None
    table = Table(
        {
            "work": 30,
            "first call": 8,
            "ratio": 5,
            "a run": 8,
            "its ratio": 5,
            "error": 7,
            "memory": 7,
        }
    )
    for row, own in got.items():
        title, beside = ROWS[row]
        first, later = (
            f"{own[x] / got[beside][x]:.2g}" if beside in got else "" for x in ("first", "later")
        )
        error = abs(own["value"] / (slope if "_" in row else cost) - 1)
        memory = f"{own['memory'] / 1e6:.0f} MB"
        table.row(
            title,
            duration(own["first"]),
            first,
            duration(own["later"]),
            later,
            f"{error:.1e}",
            memory,
        )


if __name__ == "__main__":
    main()
