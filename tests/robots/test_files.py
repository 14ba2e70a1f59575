"""What loads, what is refused, and the geometry beside MuJoCo's. Nothing here compiles a run."""

import pickle
import re
import sys

import jax
import mujoco
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hybjax as hj
from hybjax._robots import contacts, drives, frames
from hybjax._robots.model import Numbers
from tests.robots.files import FLOOR, at_rest, free, gymnasium, model, quietly

BALL = free("ball", "0 0 1", 'size="0.1"')
ARM = (
    '<body><joint name="j"/><geom size="0.1" pos="0.3 0 0"/><site name="s"/></body><site name="w"/>'
)
MESH = '<asset><mesh name="m" vertex="0 0 0 .3 0 0 0 .2 0 0 0 .2 .2 .2 .2 .05 .05 .05"/></asset>'
SHAPES = {
    "sphere": 'size="0.15"',
    "capsule": 'type="capsule" size="0.1 0.2"',
    "cylinder": 'type="cylinder" size="0.15 0.1"',
    "ellipsoid": 'type="ellipsoid" size="0.1 0.2 0.15"',
    "box": 'type="box" size="0.1 0.2 0.15"',
    "mesh": 'type="mesh" mesh="m"',
}


def numbers(atlas):
    return Numbers(atlas._source.model, {}, float)


def least_gaps(m, q):
    gaps, _ = contacts.all_gaps(m, frames.frames(m, q), q)
    least = np.minimum.reduceat(gaps, np.append(0, np.cumsum(m.contact_sizes)))
    return dict(zip(m.contact_names.tolist(), least, strict=False))


@pytest.mark.parametrize(
    "name",
    "ant half_cheetah hopper humanoid humanoidstandup inverted_double_pendulum point pusher_v5 "
    "reacher walker2d_v5".split(),
)
def test_gymnasiums_robots_load(name):
    atlas = quietly(gymnasium(name))
    joints = gymnasium(name).read_text().partition("<worldbody")[2].partition("</worldbody")[0]
    named = re.findall(r'<joint[^>]* name="(\w+)"', re.sub("(?s)<!--.*?-->", "", joints))
    assert {x.partition(".")[0] for x in atlas.state_names} == set(named)


@pytest.mark.parametrize(
    ("first", "second"),
    [("plane", x) for x in SHAPES]
    + [("sphere", "sphere"), ("sphere", "capsule"), ("capsule", "capsule"), ("sphere", "box")],
)
def test_the_distance_of_two_shapes_is_mujocos(first, second):
    fixed = SHAPES.get(first, 'type="plane" size="0 0 1"')
    mj = model(
        f'<geom {fixed} pos="0.1 0 -0.1" euler="10 20 30"/>' + free("b", "0 0 0", SHAPES[second]),
        MESH,
    )
    m = numbers(hj.robot(mj))
    data = mujoco.MjData(mj)
    random = np.random.default_rng(1)
    compared = 0
    for _ in range(60):
        data.qpos = frames.normalised(m, random.normal(0, 0.4, 7))
        mujoco.mj_kinematics(mj, data)
        wanted = mujoco.mj_geomDistance(mj, data, 0, 1, 10.0, None)
        if wanted > 0:
            assert_allclose(*least_gaps(m, data.qpos).values(), wanted, atol=1e-6)
            compared += 1
    assert compared > 10


@pytest.mark.parametrize("flags", ["", 'filterparent="disable"', 'override="enable"'])
def test_pairs_are_filtered_and_friction_is_mixed_as_mujoco_does(flags):
    random = np.random.default_rng(2)

    def geom(name):
        bits = random.integers(0, 4, 2)
        return (
            f'<geom name="{name}" size="1" pos="{random.uniform()} 0 0" contype="{bits[0]}" '
            f'conaffinity="{bits[1]}" priority="{random.integers(2)}" '
            f'condim="{random.choice([1, 3])}" friction="{random.uniform()}"/>'
        )

    def body(name, joint, inner=""):
        return f'<body name="{name}">{joint}{geom(name)}{geom(name + "2")}{inner}</body>'

    hinge = "<joint/>"
    chain = body("a", hinge, body("b", "", body("c", hinge, body("d", hinge))) + body("e", hinge))
    mj = model(
        geom("w") + chain + body("fixed", "", body("f", hinge)),
        f"""<option o_friction="0.77 0.77"><flag {flags}/></option><contact>
        <exclude body1="d" body2="e"/><pair geom1="c" geom2="d" friction="0.3 0.3"/></contact>""",
    )
    data = mujoco.MjData(mj)
    mujoco.mj_forward(mj, data)
    wanted = {
        frozenset(mj.geom(i).name for i in x.geom): x.friction[0] * (x.dim > 1)
        for x in data.contact
    }
    m = numbers(hj.robot(mj))
    pairs = [frozenset(name.split("/")) for name in m.contact_names]
    found = dict(zip(pairs, contacts.friction(m, np.arange(len(pairs))), strict=True))
    assert len(wanted) > 15 and found == pytest.approx(wanted)


def test_geoms_chooses_what_may_touch():
    mj = model(FLOOR + BALL + free("other", "1 0 1", 'size="0.1"'))
    assert set(least_gaps(numbers(hj.robot(mj, geoms=["other"])), mj.qpos0)) == {"other/floor"}
    with pytest.raises(ValueError, match="no geom 'bal'. Did you mean 'ball'"):
        hj.robot(mj, geoms=["bal"])
    with pytest.raises(TypeError, match="sequence of names"):
        hj.robot(mj, geoms="ball")


def test_one_warning_names_all_that_is_left_out():
    boxes = free("a", "1 0 1", SHAPES["box"] + ' condim="6"') + free("b", "2 0 1", SHAPES["box"])
    with pytest.warns(UserWarning) as caught:
        hj.robot(model(FLOOR + boxes))
    [warning] = caught
    assert warning.filename == __file__
    assert "box and box geoms pass through each other: b/a" in str(warning.message)
    assert "no torsional or rolling friction: a/floor" in str(warning.message)


@pytest.mark.parametrize(
    ("rest", "cause"),
    [
        ('<option viscosity="0.1"/>', "fluid .*`viscosity`"),
        (
            '<actuator><intvelocity name="a" joint="j" actrange="0 1"/></actuator>',
            "'a' has an activation",
        ),
        ('<actuator><motor name="a" site="s"/></actuator>', "'a' has a transmission by `site`"),
        ('<actuator><general joint="j" gaintype="user"/></actuator>', "gain of the type `user`"),
        (
            '<tendon><spatial name="t" stiffness="1">'
            '<site site="s"/><site site="w"/></spatial></tendon>',
            "tendon 't' is `spatial`",
        ),
    ],
)
def test_what_would_change_the_motion_is_refused_by_name(rest, cause):
    with pytest.raises(NotImplementedError, match=cause):
        hj.robot(model(ARM, rest))


def test_a_force_that_only_mujoco_knows_is_refused(monkeypatch):
    monkeypatch.setattr(drives, "passive_force", lambda m, q, v: 0 * v)
    with pytest.raises(
        NotImplementedError, match="dampers or actuators an effect on the joint 'j'"
    ):
        hj.robot(model(ARM.replace('name="j"', 'name="j" damping="0.1"')))


def test_a_model_past_the_stated_size():
    with pytest.raises(ValueError, match="66 degrees of freedom, and hj.robot takes 1 to 64"):
        hj.robot(model("".join(free(f"b{i}", f"{i} 0 0", 'size="0.1"') for i in range(11))))
    with pytest.raises(ValueError, match="over 8192 points"):
        many = '<geom size="0.1"/>' * 100
        hj.robot(model(f"{many}<body><freejoint/>{many}</body>"))


def test_a_missing_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "mujoco", None)
    with pytest.raises(ImportError, match="extra `robots`"):
        hj.robot("robot.xml")


def test_files_as_people_save_them(tmp_path, monkeypatch):
    (tmp_path / "my robot" / "parts").mkdir(parents=True)
    (tmp_path / "my robot/parts/ball.xml").write_text(
        f"<mujoco><worldbody>{BALL}</worldbody></mujoco>"
    )
    scene = f'<mujoco>\r\n<include file="parts/ball.xml"/><worldbody>{FLOOR}</worldbody></mujoco>'
    (tmp_path / "my robot/scene.xml").write_text(scene, encoding="utf-8-sig")
    (tmp_path / "my robot/SCENE.MJCF").write_text(scene)
    (tmp_path / "broken.xml").write_text("<mujoco><worldbody><bdy/></worldbody></mujoco>")
    monkeypatch.chdir(tmp_path)
    for name in ("scene.xml", "SCENE.MJCF"):
        assert list(numbers(hj.robot(f"my robot/{name}")).contact_names) == ["ball/floor"]
    with pytest.raises(ValueError, match="(?s)cannot read .*broken.xml.*bdy"):
        hj.robot("broken.xml")
    with pytest.raises(FileNotFoundError, match="absent.xml"):
        hj.robot("absent.xml")


@pytest.mark.parametrize("options", ["", '<mujoco><compiler discardvisual="false"/></mujoco>'])
def test_a_urdf_without_its_visual_meshes(tmp_path, options):
    (tmp_path / "arm.urdf").write_text(
        f"""<robot name="arm">{options}<link name="base"/><link name="arm">
        <inertial><mass value="1"/><inertia ixx="1" iyy="1" izz="1" ixy="0" ixz="0"
        iyz="0"/></inertial> <visual><geometry><mesh
        filename="package://arm/meshes/arm.dae"/></geometry></visual></link> <joint name="elbow"
        type="revolute"><parent link="base"/><child link="arm"/> <limit lower="-1" upper="2"
        effort="3" velocity="1"/></joint></robot>"""
    )
    atlas = hj.robot(tmp_path / "arm.urdf")
    assert least_gaps(numbers(atlas), np.zeros(1)) == {"elbow/lower": 1, "elbow/upper": 2}


def test_a_robot_prints_its_joints_and_contacts():
    text = repr(hj.robot(model(free("ball", "0 0 1", 'size="0.1"') + FLOOR)))
    assert "6 degrees of freedom" in text and "contacts: ball/floor" in text


def test_a_urdf_in_capitals_finds_its_mesh(tmp_path):
    corners = "v 0 0 0\nv 1 0 0\nv 0 1 0\nv 0 0 1\n"
    (tmp_path / "tip.obj").write_text(corners + "f 1 3 2\nf 1 2 4\nf 1 4 3\nf 2 3 4\n")
    (tmp_path / "ARM.URDF").write_text(
        """<robot name="arm"><link name="base"/><link name="arm">
        <collision><geometry><mesh filename="tip.obj"/></geometry></collision></link>
        <joint name="elbow" type="continuous"><parent link="base"/><child link="arm"/></joint>
        </robot>"""
    )
    masses = numbers(hj.robot(tmp_path / "ARM.URDF")).body_mass
    assert masses[-1] == pytest.approx(1000 / 6)  # A tetrahedron of water.


@pytest.mark.parametrize(
    ("options", "q", "message"),
    [
        ({}, [0, 0, 0.09, 1, 0, 0, 0], "starts inside a geom.*'ball/floor' by 0.01"),
        ({}, [0, 0, 1, 0, 0, 0, 0], "a quaternion that is zero"),
        ({}, [0, 0, 1], r"qpos and qvel, with the shapes \(\(7,\), \(6,\)\)"),
        (
            {"values": lambda _: {"body_mas": 1.0}},
            None,
            "no field 'body_mas'. Did you mean 'body_mass'",
        ),
        ({"values": lambda _: {"pair_friction": 0.5}}, None, "'pair_friction', of which .* none"),
        ({"values": lambda _: {"body_mass": np.ones(3)}}, None, r"'body_mass' of the shape \(3,\)"),
        (
            {"force": lambda t, q, v, _: q},
            None,
            r"`force` returns .*\(7,\), where this robot has \(6,\)",
        ),
    ],
)
def test_a_mistake_is_named_before_anything_is_compiled(options, q, message):
    mj = model(FLOOR + BALL)
    with pytest.raises(ValueError, match=message):
        hj.simulate(hj.robot(mj, **options), 0, 1, (np.array(q or mj.qpos0, float), np.zeros(6)))


def test_a_robot_pickles_and_equals_another_from_its_file():
    mj = model(FLOOR + BALL)
    atlas = pickle.loads(pickle.dumps(hj.robot(mj)))
    assert jax.tree.structure(atlas) == jax.tree.structure(hj.robot(mj))
    mj.body_mass[1] *= 2
    assert jax.tree.structure(atlas) != jax.tree.structure(hj.robot(mj))
    assert least_gaps(numbers(atlas), at_rest(mj)[0]) == {"ball/floor": 0.9}
