"""Robots for the tests, and MuJoCo's own motion of them."""

import importlib.resources
import warnings

import mujoco
import numpy as np

import hybjax as hj

FLOOR = '<geom name="floor" type="plane" size="0 0 1"/>'


def model(bodies, rest=""):
    return mujoco.MjModel.from_xml_string(f"<mujoco>{rest}<worldbody>{bodies}</worldbody></mujoco>")


def free(name, pos, geom):
    return f'<body name="{name}" pos="{pos}"><freejoint/><geom name="{name}" {geom}/></body>'


def gymnasium(name):
    return importlib.resources.files("gymnasium") / "envs" / "mujoco" / "assets" / f"{name}.xml"


def quietly(source, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Unlike in MuJoCo|compiler attribute")
        return hj.robot(source, **options)


def at_rest(mj):
    return mj.qpos0.copy(), np.zeros(mj.nv)


def by_mujoco(mj, y0, end, control=None, step=5e-5):
    """Its RK4, which calls `control` in every stage."""
    mj.opt.integrator = mujoco.mjtIntegrator.mjINT_RK4
    mj.opt.timestep = step
    data = mujoco.MjData(mj)
    data.qpos, data.qvel = y0
    if control:
        mujoco.set_mjcb_control(lambda _, d: np.copyto(d.ctrl, control(d.time, d.qpos, d.qvel)))
    try:
        mujoco.mj_step(mj, data, round(end / step))
    finally:
        mujoco.set_mjcb_control(None)
    return data.qpos.copy(), data.qvel.copy()


def holding(mj, q0):
    """A robot whose motors hold the pose with the gains in `args`, and the square of its error."""
    joints = mj.actuator_trnid[:, 0]
    places, dofs, gear = mj.jnt_qposadr[joints], mj.jnt_dofadr[joints], mj.actuator_gear[:, 0]

    def control(t, q, v, gains):
        return (gains[0] * (q0 - q)[places] - gains[1] * v[dofs]) / gear

    return quietly(mj, control=control), lambda t, y, gains: ((y[0] - q0)[places] ** 2).sum()
