"""Spatial algebra after Featherstone (2008), in the world's axes.

Each part of a vector is an array with an element for each body, joint or contact.
"""

import dataclasses
import operator
from types import ModuleType
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

_T = TypeVar("_T")


def library(*trees: Any) -> ModuleType:
    """NumPy, unless there is an array of JAX's among these."""
    return jnp if any(isinstance(x, jax.Array) for x in jax.tree.leaves(trees)) else np


def stacked(tree: Any) -> Any:
    """The leaves, as the rows of one array."""
    return library(tree).stack(jax.tree.leaves(tree))


def _like(tree: _T, rows: Any) -> _T:
    return jax.tree.structure(tree).unflatten(list(rows))


def take(tree: _T, indices: Any) -> _T:
    """The elements with these indices, of each leaf."""
    return _like(tree, library(tree, indices).take(stacked(tree), indices, axis=1, mode="clip"))


def summed(tree: _T, members: Any) -> _T:
    """Sums over sets of elements. `members` has a column of zeros and ones for each set."""
    return _like(tree, stacked(tree) @ members)


def joined(trees: list[_T]) -> _T:
    """The elements of all these, one after another."""
    return jax.tree.map(lambda *leaves: library(leaves).concatenate(leaves), *trees)


def chosen(flags: Any, first: _T, second: _T) -> _T:
    return jax.tree.map(lambda a, b: library(flags, a, b).where(flags, a, b), first, second)


def root(square: Any) -> Any:
    """A square root whose derivatives are finite at zero."""
    return library(square).sqrt(square + float(np.finfo(square.dtype).tiny) ** 0.25)


class _Linear:
    """Adds and scales each of its leaves."""

    __array_ufunc__ = None

    def __add__(self, other: Self) -> Self:
        return jax.tree.map(operator.add, self, other)

    def __sub__(self, other: Self) -> Self:
        return jax.tree.map(operator.sub, self, other)

    def __neg__(self) -> Self:
        return jax.tree.map(operator.neg, self)

    def __mul__(self, factor: Any) -> Self:
        return jax.tree.map(lambda x: x * factor, self)

    def dot(self, other: Self) -> Any:
        first, *rest = map(operator.mul, jax.tree.leaves(self), jax.tree.leaves(other))
        return sum(rest, first)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Vector(_Linear):
    x: Any
    y: Any
    z: Any

    def cross(self, other: "Vector") -> "Vector":
        return Vector(
            self.y * other.z - self.z * other.y,
            self.z * other.x - self.x * other.z,
            self.x * other.y - self.y * other.x,
        )

    def times(self, other: "Vector") -> "Vector":
        """The product of each part."""
        return jax.tree.map(operator.mul, self, other)

    def unit(self) -> "Vector":
        return self * (1 / root(self.dot(self)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Quaternion(_Linear):
    w: Any
    vector: Vector

    @staticmethod
    def of(rows: Any) -> "Quaternion":
        w, x, y, z = rows
        return Quaternion(w, Vector(x, y, z))

    def __matmul__(self, other: "Quaternion") -> "Quaternion":
        a = self.vector
        b = other.vector
        return Quaternion(self.w * other.w - a.dot(b), a * other.w + b * self.w + a.cross(b))

    def inverse(self) -> "Quaternion":
        return Quaternion(self.w, -self.vector)

    def unit(self) -> "Quaternion":
        return self * (1 / library(self).sqrt(self.dot(self)))

    def rotate(self, x: Vector) -> Vector:
        twice = self.vector.cross(x) * 2
        return x + twice * self.w + self.vector.cross(twice)

    def axes(self) -> tuple[Vector, Vector, Vector]:
        """The columns of its matrix."""
        w = 2 * self.w
        x, y, z = jax.tree.leaves(self.vector)
        xx, yy, zz, xy, xz, yz = (
            2 * a * b for a, b in [(x, x), (y, y), (z, z), (x, y), (x, z), (y, z)]
        )
        return (
            Vector(1 - yy - zz, xy + w * z, xz - w * y),
            Vector(xy - w * z, 1 - xx - zz, yz + w * x),
            Vector(xz + w * y, yz - w * x, 1 - xx - yy),
        )

    def rotation_vector(self) -> Vector:
        """The axis, times the angle the shorter way round."""
        sine = root(self.vector.dot(self.vector))
        return self.vector * (2 * library(self).arctan(sine / self.w) / sine)


class Pose(NamedTuple):
    place: Vector
    turn: Quaternion

    @staticmethod
    def of(places: Any, turns: Any) -> "Pose":
        """From two arrays as MuJoCo has them, with a row for each."""
        return Pose(Vector(*places.T), Quaternion.of(turns.T))

    def point(self, local: Vector) -> Vector:
        return self.place + self.turn.rotate(local)

    def __matmul__(self, local: "Pose") -> "Pose":
        return Pose(self.point(local.place), self.turn @ local.turn)

    def rate(self, velocity: "Spatial") -> "Pose":
        spin = Quaternion(0 * self.turn.w, velocity.angular * 0.5)
        return Pose(velocity.linear + velocity.angular.cross(self.place), spin @ self.turn)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Spatial(_Linear):
    """A twist, with the velocity at the origin, or a wrench, with the moment about the origin."""

    angular: Vector
    linear: Vector

    @staticmethod
    def of_force(force: Vector, point: Vector) -> "Spatial":
        return Spatial(point.cross(force), force)

    def carrying_twist(self, twist: "Spatial") -> "Spatial":
        """The rate of a twist that is fixed in a body with this velocity."""
        linear = self.angular.cross(twist.linear) + self.linear.cross(twist.angular)
        return Spatial(self.angular.cross(twist.angular), linear)

    def carrying_wrench(self, wrench: "Spatial") -> "Spatial":
        angular = self.angular.cross(wrench.angular) + self.linear.cross(wrench.linear)
        return Spatial(angular, self.angular.cross(wrench.linear))


class Inertia(NamedTuple):
    """A mass, and its first and second moments about the origin. Those of bodies add."""

    mass: Any
    first: Vector
    second: tuple[Vector, Vector, Vector]

    @staticmethod
    def of(mass: Any, principal: Vector, centre: Pose) -> "Inertia":
        first = centre.place * mass
        axes = centre.turn.axes()
        scaled = [
            axis * moment for axis, moment in zip(axes, jax.tree.leaves(principal), strict=True)
        ]

        def column(name: str) -> Vector:
            own = -first * getattr(centre.place, name)
            for weighted, axis in zip(scaled, axes, strict=True):
                own += weighted * getattr(axis, name)
            return dataclasses.replace(own, **{name: getattr(own, name) + first.dot(centre.place)})

        return Inertia(mass, first, (column("x"), column("y"), column("z")))

    def momentum(self, twist: Spatial) -> Spatial:
        spin = Vector(*(column.dot(twist.angular) for column in self.second))
        linear = twist.linear * self.mass + twist.angular.cross(self.first)
        return Spatial(spin + self.first.cross(twist.linear), linear)
