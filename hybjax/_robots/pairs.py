"""What may touch: the pairs of geoms that MuJoCo would test, their points, and the limits."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .shapes import PointKind
from .tree import BALL, is_fixed, scalar_rows

# MuJoCo's types of geom.
GEOM_TYPES = "plane hfield sphere capsule ellipsoid cylinder box mesh sdf".split()
PLANE, _, SPHERE, CAPSULE, ELLIPSOID, CYLINDER, BOX, MESH, _ = range(len(GEOM_TYPES))
# By type, where a geom's `size` has its half-size along each axis. 3 stands for the number 1.
_EXTENTS = {
    SPHERE: (0, 0, 0),
    CAPSULE: (0, 0, 1),
    CYLINDER: (0, 0, 1),
    ELLIPSOID: (0, 1, 2),
    BOX: (0, 1, 2),
}
_CENTRE = 0.0, 0.0, 0.0
_ENDS = (0.0, 0.0, -1.0), (0.0, 0.0, 1.0)
_AROUND = (1.0, 0.0), (-1.0, 0.0), (0.0, 1.0), (0.0, -1.0)
# By type, the most points with which it rests on a plane. A mesh may have more, which then follow.
_ON_A_PLANE = {SPHERE: 1, ELLIPSOID: 1, CAPSULE: 2, BOX: 4, CYLINDER: 5, MESH: 8}
OUTLINE_POINTS = 128
# Turns by this angle spread points evenly.
_GOLDEN_ANGLE = 2.39996


class Pair(NamedTuple):
    """Two geoms, with the plane or the box first. `frictions` are the two coefficients to mix, as
    indices among those of the geoms, the explicit pairs and the override.
    """

    first: int
    second: int
    dimension: int
    frictions: tuple[int, int]


class _PairPoint(NamedTuple):
    """`places` are in units of each geom's extent. The rest is as in `shapes.Shape`."""

    kind: int
    places: tuple[Any, Any] = (_CENTRE, _CENTRE)
    reach: tuple[float, float] = (0.0, 0.0)
    setback: float = 0.0
    on_cap: float = 0.0


def tested_pairs(
    mj: Any, allowed: np.ndarray, skips_parents: bool, overrides: bool
) -> Iterator[Pair]:
    """Those of the `allowed` geoms. An explicit pair takes the place of the filtered one."""
    explicit = {
        frozenset(x): i for i, x in enumerate(zip(mj.pair_geom1, mj.pair_geom2, strict=True))
    }
    listed = np.isin(np.arange(mj.ngeom), [mj.pair_geom1, mj.pair_geom2])
    may_touch = allowed & (listed | (mj.geom_contype != 0) | (mj.geom_conaffinity != 0))
    for geoms in itertools.combinations(np.flatnonzero(may_touch).tolist(), 2):
        number = explicit.get(frozenset(geoms))
        if not _can_move_apart(mj, geoms) or (
            number is None and _is_filtered(mj, geoms, skips_parents)
        ):
            continue
        highest = max(mj.geom_priority[list(geoms)])
        leading = [x for x in geoms if mj.geom_priority[x] == highest]
        dimension = max(mj.geom_condim[leading]) if number is None else mj.pair_dim[number]
        frictions = leading if number is None else [mj.ngeom + number]
        frictions = [mj.ngeom + mj.npair] if overrides else frictions
        order = sorted(geoms, key=lambda x: (mj.geom_type[x] != PLANE, mj.geom_type[x] != BOX))
        yield Pair(order[0], order[1], int(dimension), (frictions[0], frictions[-1]))


def _can_move_apart(mj: Any, geoms: Sequence[int]) -> bool:
    a, b = mj.body_weldid[mj.geom_bodyid[list(geoms)]]
    return a != b and bool(mj.body_dofnum[a] or mj.body_dofnum[b])


def _is_filtered(mj: Any, geoms: Sequence[int], skips_parents: bool) -> bool:
    a, b = geoms
    bodies = sorted(mj.geom_bodyid[[a, b]].tolist())
    welded = mj.body_weldid[bodies]
    are_related = (mj.body_weldid[mj.body_parentid[welded]] == welded[::-1]).any()
    attracts = (
        mj.geom_contype[a] & mj.geom_conaffinity[b] or mj.geom_contype[b] & mj.geom_conaffinity[a]
    )
    is_excluded = (bodies[0] << 16) + bodies[1] in mj.exclude_signature
    return not attracts or is_excluded or bool(skips_parents and are_related and welded.all())


def points_of(mj: Any, pair: Pair) -> list[_PairPoint]:
    """It has none if these two types of geom are not supported."""
    first, second = mj.geom_type[[pair.first, pair.second]]
    if first == PLANE:
        return _on_plane(mj, pair.second)
    if (first, second) == (BOX, SPHERE):
        return [_PairPoint(PointKind.BOX)]
    if not {first, second} <= {SPHERE, CAPSULE}:
        return []
    reach = float(first == CAPSULE), float(second == CAPSULE)
    if not all(reach):
        return [_PairPoint(PointKind.SEGMENTS, reach=reach)]
    # Where two of these are at one place, the one with less setback takes the load.
    return [
        _PairPoint(PointKind.SEGMENTS, reach=reach, setback=0.5),
        *(_PairPoint(PointKind.SEGMENTS, (end, _CENTRE), (0.0, 1.0)) for end in _ENDS),
        *(
            _PairPoint(PointKind.SEGMENTS, (_CENTRE, end), (1.0, 0.0), setback=0.25)
            for end in _ENDS
        ),
    ]


def _on_plane(mj: Any, geom: int) -> list[_PairPoint]:
    kind = mj.geom_type[geom]
    if kind == ELLIPSOID:
        return [_PairPoint(PointKind.ELLIPSOID)]
    if kind == CYLINDER:
        rims = [_PairPoint(PointKind.RIM, (_CENTRE, end)) for end in _ENDS]
        caps = [(x, y, z) for x, y in _AROUND for *_, z in _ENDS]
        return rims + [_PairPoint(PointKind.POINT, (_CENTRE, place), on_cap=1.0) for place in caps]
    places = {SPHERE: [_CENTRE], CAPSULE: _ENDS, BOX: itertools.product((-1.0, 1.0), repeat=3)}
    own = _spread_out(hull(mj, geom)) if kind == MESH else places.get(kind, ())
    return [_PairPoint(PointKind.POINT, (_CENTRE, place)) for place in own]


def hull(mj: Any, geom: int) -> np.ndarray:
    """The vertices of a mesh's convex hull, in its geom's frame."""
    mesh = mj.geom_dataid[geom]
    vertices = mj.mesh_vert[mj.mesh_vertadr[mesh] :][: mj.mesh_vertnum[mesh]].astype(float)
    if mj.mesh_graphadr[mesh] < 0:
        return vertices
    count, _, *graph = mj.mesh_graph[mj.mesh_graphadr[mesh] :][: 2 + 2 * len(vertices)]
    return vertices[graph[count : 2 * count]]


def _spread_out(vertices: np.ndarray, most: int | None = None) -> np.ndarray:
    """Each is the farthest from those before it. So if a face has more than there are slots, the
    first of them span it.
    """
    order = [int(np.argmax((vertices**2).sum(1)))]
    distances = np.full(len(vertices), np.inf)
    for _ in vertices[1:most]:
        distances = np.minimum(distances, ((vertices - vertices[order[-1:]]) ** 2).sum(1))
        order.append(int(np.argmax(distances)))
    return vertices[order]


def outline(mj: Any, geom: int) -> np.ndarray:
    """Points whose hull is about the geom, in its frame. They are NaN if it is no solid."""
    kind = mj.geom_type[geom]
    if kind == MESH:
        return np.resize(_spread_out(hull(mj, geom), OUTLINE_POINTS), (OUTLINE_POINTS, 3))
    if kind not in _EXTENTS:
        return np.full((OUTLINE_POINTS, 3), np.nan)
    z = np.linspace(-1, 1, OUTLINE_POINTS)
    around = np.exp(_GOLDEN_ANGLE * 1j * np.arange(OUTLINE_POINTS))
    around *= 1 if kind == CYLINDER else np.sqrt(1 - z**2)
    points = np.column_stack(
        [np.real(around), np.imag(around), np.sign(z) if kind == CYLINDER else z]
    )
    extent = mj.geom_size[geom, list(_EXTENTS[kind])]
    if kind == CAPSULE:
        return extent[0] * points + np.outer(np.sign(z), [0, 0, extent[2]])
    return extent * (np.sign(points) if kind == BOX else points)


def point_tables(mj: Any, pairs: dict[Pair, list[_PairPoint]]) -> dict[str, Any]:
    """For `contacts`. `point_rank` is each one's number within its pair."""
    owners = [pair for pair, own in pairs.items() for _ in own]
    points = [point for own in pairs.values() for point in own]

    def by_side(values: list, dtype: type, *shape: int) -> np.ndarray:
        return np.array(values, dtype).reshape(-1, 2, *shape).swapaxes(0, 1)

    geoms = by_side([pair[:2] for pair in owners], int)
    return {
        "geom_extent": np.array([_EXTENTS.get(x, (3, 3, 3)) for x in mj.geom_type], int).reshape(
            -1, 3
        ),
        "geom_is_padded": np.isin(mj.geom_type, (SPHERE, CAPSULE)).astype(float),
        "point_geoms": geoms,
        "point_bodies": mj.geom_bodyid[geoms],
        "point_frictions": by_side([pair.frictions for pair in owners], int),
        "point_is_rough": np.array([pair.dimension > 1 for pair in owners], bool),
        "point_kind": np.array([x.kind for x in points], int),
        "point_places": by_side([x.places for x in points], float, 3),
        "point_reach": by_side([x.reach for x in points], float),
        "point_setback": np.array([x.setback for x in points], float),
        "point_on_cap": np.array([x.on_cap for x in points], float),
        "point_rank": np.array([i for own in pairs.values() for i in range(len(own))], int),
    }


def most_touching(mj: Any, pair: Pair) -> int:
    first, second = mj.geom_type[[pair.first, pair.second]]
    return _ON_A_PLANE[second] if first == PLANE else 1 + 2 * (first == second == CAPSULE)


def limit_tables(mj: Any, are_on: bool, names: list[str]) -> tuple[dict[str, Any], list[str]]:
    """For `contacts`, and the limits' names. `names` are those of the joints and the tendons. An
    *end* is an index into the flattened ranges of both.
    """
    is_limited = np.append(mj.jnt_limited, mj.tendon_limited & is_fixed(mj)).astype(bool) & are_on
    is_ball = np.append(mj.jnt_type == BALL, np.zeros(mj.ntendon, bool))
    ends = np.flatnonzero(np.repeat(is_limited & ~is_ball, 2))
    signs = 1.0 - 2 * (ends % 2)
    cones = np.flatnonzero(is_limited & is_ball)
    tables = {
        "limit_ends": ends,
        "limit_signs": signs,
        "limit_rows": signs[:, None] * scalar_rows(mj)[ends // 2],
        "cone_ends": 2 * cones + 1,
        "cone_balls": np.cumsum(mj.jnt_type <= BALL)[cones] - 1,
        "cone_rows": np.eye(mj.nv)[mj.jnt_dofadr[cones][None] + np.arange(3)[:, None]],
    }
    labels = [f"{names[end // 2]}/{'upper' if end % 2 else 'lower'}" for end in ends]
    return tables, labels + [f"{names[joint]}/upper" for joint in cones]
