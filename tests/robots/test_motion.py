"""Runs of robots, beside MuJoCo's free motion, closed forms and a time stepper."""

import jax.numpy as jnp
import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybjax as hj
from tests.robots.files import FLOOR, at_rest, by_mujoco, free, gymnasium, holding, model, quietly

G = 9.81


@pytest.mark.slow
def test_every_joint_and_actuator_in_flight():
    link = '<geom type="capsule" fromto="0 0 0 0.1 0.2 0.3" size="0.05"/>'
    mj = model(
        f"""<body pos="1 2 3" euler="10 20 30">
          <joint name="f" type="free" damping="0.1" stiffness="2"/>{link}
          <body pos="0.1 0.2 0.3" gravcomp="0.5">{link}
            <joint name="b" type="ball" pos="0.1 0 0" stiffness="3" armature="0.02"/>
            <body pos="0 0.2 0" euler="0 40 0">{link}<body pos="0.2 0 0">{link}</body>
              <joint name="h" axis="1 2 3" pos="0 0.1 0" ref="20" springref="40" stiffness="4"/>
              <joint name="s" type="slide" axis="1 0 1" stiffness="90" actuatorfrcrange="-2 3"/>
              <joint name="k" axis="0 1 0" damping="0.2" armature="0.05"/>
        </body></body></body>""",
        """<option gravity="1 0 -9"><flag contact="disable"/></option>
        <tendon><fixed name="t" stiffness="5" damping="0.3" springlength="0.1 0.3" armature="0.01">
          <joint joint="h" coef="0.5"/><joint joint="k" coef="-2"/></fixed></tendon>
        <actuator>
          <motor joint="s" gear="7" ctrlrange="-0.5 0.6"/>
          <position joint="h" kp="6" kv="0.2" forcerange="-1 2"/>
          <velocity joint="k" kv="0.4" gear="2"/>
          <general tendon="t" gaintype="affine" gainprm="1 0.3 0.1" biastype="affine" biasprm="0.2
          -1 -0.1"/> <position joint="b" gear="0.5 0 1" kp="2"/> <motor joint="f" gear="1 2 3 0.1
          0.2 0.3"/>
        </actuator>""",
    )
    y0 = mj.qpos0.copy(), np.random.default_rng(0).normal(size=mj.nv)
    control = lambda t, q, v, xp=np: xp.sin(9 * t + np.arange(6)) - 0.1 * v[-1]
    atlas = hj.robot(mj, control=lambda t, q, v, _: control(t, q, v, jnp))
    q, v = hj.simulate(atlas, 0.0, 0.5, y0).y
    assert_allclose(np.append(q, v), np.concatenate(by_mujoco(mj, y0, 0.5, control)), atol=1e-5)
    assert_allclose([q[3:7] @ q[3:7], q[7:11] @ q[7:11]], 1, rtol=1e-15)


@pytest.mark.slow
def test_shapes_on_a_slope():
    """Gravity leans by 0.2. What is round rolls, and the rest stands or slides."""
    ring = np.exp(2j * np.pi * np.arange(60) / 60)
    disc = " ".join(f"{x.real / 5} {x.imag / 5} {z}" for x in ring for z in (-0.05, 0.05))
    shapes = {
        "sphere": ('size="0.1"', 1 / 1.4),
        "egg": ('type="ellipsoid" size="0.1 0.3 0.1"', 1 / 1.4),
        "roller": ('type="cylinder" size="0.1 0.2" euler="90 0 0"', 1 / 1.5),
        "can": ('type="cylinder" size="0.1 0.1"', 0),
        "crate": ('type="box" size="0.2 0.2 0.1" priority="1" friction="0.05"', 0.75),
        "disc": ('type="mesh" mesh="disc" pos="0 0 -0.049"', 0),
    }
    bodies = "".join(free(x, f"0 {i} 0.1", geom) for i, (x, (geom, _)) in enumerate(shapes.items()))
    mj = model(
        FLOOR + bodies,
        f'<option gravity="2 0 -10"/><asset><mesh name="disc" vertex="{disc}"/></asset>',
    )
    atlas = quietly(mj)
    sol = hj.simulate(atlas, 0.0, 1.0, at_rest(mj))
    q = sol.y[0].reshape(-1, 7)
    assert_allclose(q[:, 0], [share for _, share in shapes.values()], atol=1e-3)
    assert_allclose(q[:-1, 0], [share for _, share in shapes.values()][:-1], atol=1e-7)
    forces = atlas.contacts(sol.t, sol.y)
    for name in shapes:
        assert_allclose(forces[f"{name}/floor"].normal.sum(), 10 * mj.body(name).mass, rtol=1e-6)


@pytest.mark.slow
def test_curved_shapes_against_each_other():
    """Three scenes side by side, of which only the pairs that are named can touch."""
    off = 'contype="0" conaffinity="0"'
    mj = model(
        f'<geom name="box" type="box" size="1 1 1" pos="-1 0 -1" {off}/>'
        f'<geom name="rail" type="capsule" size="0.1 1" euler="0 90 0" pos="0 5 0" {off}/>'
        + free("ball", "-0.1 0 0.1", f'size="0.1" {off}')
        + free("log", "0 5 0.3", f'type="capsule" size="0.1 0.4" euler="0 88 0" {off}')
        + free("cue", "0 9 0", f'size="0.1" mass="1" {off}')
        + free("target", "0.5 9 0", f'type="capsule" size="0.1 0.3" mass="3" {off}'),
        """<contact><pair geom1="box" geom2="ball" condim="1"/><pair geom1="rail" geom2="log"/>
        <pair geom1="cue" geom2="target"/></contact>""",
    )
    q0, v0 = at_rest(mj)
    v0[0], v0[12] = 0.5, 2.0
    sol = hj.simulate(hj.robot(mj), 0.0, 0.6, (q0, v0))
    q, v = sol.y

    # The ball slides round the edge until gravity no longer holds it to its circle.
    table = hj.to_pandas(sol)
    [row] = np.flatnonzero((table.boundary == "liftoff") & (table.contact == "ball/box"))
    assert_allclose(sol.events.before[0][row, 2] / 0.1, (2 + 0.25 / (0.1 * G)) / 3, rtol=1e-7)
    assert_allclose([q[9], *v[6:12]], [0.2, *np.zeros(6)], atol=1e-6)
    assert_allclose([v[12], v[18]], 0.5)


@pytest.mark.slow
def test_equalities_beside_a_stiff_mujoco():
    rod = '<geom type="capsule" fromto="0 0 0 {}" size="0.02"/>'.format
    mj = model(
        f"""<body><joint name="a" axis="0 1 0"/>{rod("0.1 0 -0.3")}
          <body name="link" pos="0.1 0 -0.3"><joint axis="0 1 0"/>{rod("0.5 0 -0.1")}
            <site name="s" pos="0.2 0.1 0"/></body></body>
        <body name="rocker" pos="0.4 0 0"><joint axis="0 1 0"/>{rod("0.2 0 -0.4")}</body>
        <body pos="1 0 0"><joint name="b" axis="0 0 1"/>{rod("0.2 0 0")}</body>
        <body name="load" pos="0.3 0.1 -0.5" euler="20 30 0"><freejoint/>{rod("0 0.1 0.1")}</body>
        <body pos="0.3 0.1 -0.3"><freejoint/>{rod("0.1 0.1 0")}<site name="t"/></body>""",
        """<option><flag contact="disable"/></option>
        <default><equality solref="2e-4 1" solimp="0.9999 0.9999 1e-3"/></default>
        <equality><connect body1="link" body2="rocker" anchor="0.5 0 -0.1"/>
          <weld body1="load" body2="link" anchor="0.1 0 0"/><connect site1="s" site2="t"/>
          <joint joint1="b" joint2="a" polycoef="0 2 1 0.5 0.3"/></equality>""",
    )
    q, v = hj.simulate(hj.robot(mj), 0.0, 0.4, at_rest(mj)).y
    wanted, speeds = by_mujoco(mj, at_rest(mj), 0.4)
    assert abs(wanted[0]) > 0.3
    assert_allclose(q, wanted, atol=1e-4)
    assert_allclose(v, speeds, atol=1e-3)


@pytest.mark.slow
def test_limits_and_dry_friction():
    mass = '<inertial pos="0 0 0" mass="1" diaginertia="1 1 1"/>'
    slider = lambda name, options: (
        f'<body><joint name="{name}" type="slide" {options}/>{mass}</body>'
    )
    mj = model(
        slider("spring", 'axis="1 0 0" stiffness="1" frictionloss="0.15"')
        + slider("drop", 'range="-2 1"')
        + slider("hung", 'frictionloss="1.81"')
        + f'<body><joint name="neck" type="ball" range="0 60"/>{mass}</body>',
        '<tendon><fixed name="rope" range="-1 3"><joint joint="hung" coef="-2"/></fixed></tendon>',
    )
    q0, v0 = at_rest(mj)
    q0[0], v0[3:] = 1.0, (0.6, 0.0, 0.8)
    sol = hj.simulate(hj.robot(mj), 0.0, 12.0, (q0, v0))
    # Each half swing of the spring loses twice the friction, until that holds it.
    assert_allclose(sol.y[0], [-0.1, -2, -1.5, 0.75**0.5, 0.3, 0, 0.4], atol=1e-6)
    first = hj.to_pandas(sol).groupby("contact").t.min()
    wanted = {"rope/upper": 0.375**0.5, "drop/lower": (4 / G) ** 0.5, "neck/upper": np.pi / 3}
    assert first[list(wanted)].tolist() == pytest.approx(list(wanted.values()))
    assert first["spring/friction"] == pytest.approx(np.pi)


# From Moreau's time stepping at a step of 1e-5, with MuJoCo's rows and relaxed Gauss-Seidel sweeps.
DROPS = {
    "hopper": (
        [0, 1.35, 0.02, -0.2, -0.4, 0.25],
        (300, 20),
        0.016465,
        [-0.32202, 1.1745, -0.23016],
    ),
    "walker2d_v5": (
        [0, 1.35, 0.02, -0.05, -0.4, 0.3, -0.5, -0.1, 0.55],
        (300, 10),
        0.028278,
        [-0.08982, 1.17164, -0.15774],
    ),
    "humanoid": (None, (100, 5), 0.017964, [0.99526, -0.01281, 0.7081]),
}


def standing(mj):
    """Leaning a little, with each joint clear of its limits."""
    q = mj.qpos0.copy()
    q[3:7] = np.array([1, 0.015, 0.025, 0]) / np.linalg.norm([1, 0.015, 0.025])
    q[7:] = np.clip(0, mj.jnt_range[1:, 0] + 0.1, mj.jnt_range[1:, 1] - 0.1)
    return q


@pytest.mark.slow
@pytest.mark.parametrize("name", DROPS)
def test_a_drop(name):
    q0, gains, cost, place = DROPS[name]
    mj = mujoco.MjModel.from_xml_path(str(gymnasium(name)))
    q0 = standing(mj) if q0 is None else np.array(q0)
    atlas, error = holding(mj, q0)
    sol = hj.simulate(
        atlas, 0.0, 1.0, (q0, np.zeros(mj.nv)), np.array(gains, float), integrand=error
    )
    assert_allclose(sol.integral, cost, rtol=1e-3)
    assert_allclose(sol.y[0][:3], place, atol=3e-4)
