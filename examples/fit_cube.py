"""Fits the friction and the restitution of a cube to measured tosses, through rigid contact.

    python examples/fit_cube.py FOLDER

The folder holds the files `0.pt`, `1.pt` and so on of Pfrommer, Halm and Posa's ContactNets (2020),
from github.com/DAIRLab/contact-nets. Each is one toss onto a table, filmed at 148 Hz. The even and
the odd tosses are fitted apart, and each fit is judged on the other half. The error is the mean
distance of the centre from its measured place over 121 frames, as a share of the cube's width.
"""

import argparse
import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
import optax
from scipy.spatial.transform import Rotation

import hybjax as hj

jax.config.update("jax_enable_x64", True)

HALF_WIDTH = 0.0524
FRAMES = 121
TIMES = np.arange(FRAMES) / 148
COLUMNS = 19
GUESS = {"friction": np.float64(0.3), "restitution": np.float64(0.3)}
MODEL = f"""
<mujoco><worldbody>
  <geom name="table" type="plane" size="0 0 1"/>
  <body>
    <freejoint/>
    <inertial pos="0 0 0" mass="0.37" diaginertia="0.00081 0.00081 0.00081"/>
    <geom name="cube" type="box" size="{HALF_WIDTH} {HALF_WIDTH} {HALF_WIDTH}"/>
  </body>
</worldbody></mujoco>
"""
cube = hj.robot(
    mujoco.MjModel.from_xml_string(MODEL),
    restitution=lambda t, q, p: p["restitution"],
    values=lambda p: {"geom_friction": p["friction"]},
)


def read_toss(path):
    """The rows of a tensor from `torch.save`, which ends with its length and its numbers."""
    raw = path.read_bytes()
    for count in range(COLUMNS, len(raw) // 8, COLUMNS):
        if int.from_bytes(raw[-8 * count - 8 : -8 * count], "little") == count:
            return np.frombuffer(raw[-8 * count :], "<f8").reshape(-1, COLUMNS)
    raise ValueError(f"{path} is no toss: it does not end with rows of {COLUMNS} numbers.")


def prepare(rows):
    """The start, the measured places, and which frames the film has."""
    places = HALF_WIDTH * rows[:FRAMES, :3]
    turn = rows[0, 3:7] / np.linalg.norm(rows[0, 3:7])
    q = np.append(places[0], turn)
    # Noise may put a corner a little inside the table.
    corners = HALF_WIDTH * np.array(list(itertools.product((-1, 1), repeat=3)))
    q[2] = max(q[2], -Rotation.from_quat(turn, scalar_first=True).apply(corners)[:, 2].min())
    v = np.append(HALF_WIDTH * rows[0, 7:10], rows[0, 10:13])
    return (
        (q, v),
        np.pad(places, ((0, FRAMES - len(places)), (0, 0))),
        np.arange(FRAMES) < len(places),
    )


def error(params, toss):
    start, measured, is_filmed = toss
    sol = hj.simulate(cube, 0.0, TIMES[-1], start, params, ts=TIMES, record=False)
    distances = optax.safe_norm(sol.ys[0][:, :3] - measured, 0.0, axis=1)
    return jnp.mean(distances, where=is_filmed) / (2 * HALF_WIDTH)


errors = jax.jit(jax.vmap(error, (None, 0)))
slopes = jax.jit(jax.vmap(jax.jacfwd(error), (None, 0)))


def some(tosses, chosen):
    return jax.tree.map(lambda x: x[chosen], tosses)


def fit(tosses, steps, batch):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.04, steps), b1=0.5)
    params = GUESS
    state = optimizer.init(params)
    order = np.random.default_rng(0).permutation(len(tosses[-1]))
    for chosen in np.resize(order, (steps, batch)):
        each = slopes(params, some(tosses, chosen))
        assert all(np.isfinite(x).all() for x in each.values())
        # A toss that nearly tips the other way has a huge slope, which says nothing of the others.
        change, state = optimizer.update(jax.tree.map(lambda x: x.clip(-1, 1).mean(), each), state)
        params = jax.tree.map(lambda x: jnp.clip(x, 0.01, 0.9), optax.apply_updates(params, change))
    return params


def main(folder, steps=40, batch=32):
    paths = sorted(folder.glob("*.pt"), key=lambda path: (len(path.name), path.name))
    if len(paths) < 2:
        raise SystemExit(f"{folder} has fewer than two files *.pt.")
    tosses = jax.tree.map(lambda *x: np.stack(x), *(prepare(read_toss(path)) for path in paths))
    halves = some(tosses, np.s_[::2]), some(tosses, np.s_[1::2])
    fits = [fit(half, steps, batch) for half in halves]
    for params in fits:
        print(f"friction {params['friction']:.3f}, restitution {params['restitution']:.3f}")
    before = np.concatenate([errors(GUESS, half) for half in halves]).mean()
    after = np.concatenate([errors(fits[0], halves[1]), errors(fits[1], halves[0])]).mean()
    print(f"error on tosses that were not fitted: {after:.2%}, from {before:.2%}")
    return fits, after


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    main(parser.parse_args().folder)
