"""Random keys of JAX's default kind, Threefry (Salmon, Moraes, Dror and Shaw, 2011)."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.random import threefry_prng_impl as threefry

from ..arithmetic import cast, intrinsic, select, shift
from ..arrays import Array, Index, Position, build, offset
from ..interpreter import expand, result_of, rule
from ..ir import TYPES, U64, Value, index_value, like
from .elementwise import mapped

_WORD = TYPES["uint32"]
# The cipher's constants: the bits by which odd and even groups of rounds rotate, and what makes
# the third word of the key.
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = 0x1BD11BDA
# High enough that an array of hashes is stored if it is used twice.
_HASH_COST = 10


def _hash(key0: Value, key1: Value, a: Value, b: Value) -> tuple[Value, Value]:
    keys = key0, key1, key0 ^ key1 ^ _PARITY
    a = a + key0
    b = b + key1
    for turn in range(1, 6):
        for bits in _ROTATIONS[(turn - 1) % 2]:
            a = a + b
            b = intrinsic("fshl", b, b, like(b, bits)) ^ a
        a = a + keys[turn % 3]
        b = b + keys[(turn + 1) % 3] + turn
    return a, b


@rule("threefry2x32")
def _threefry(eqn: Any, *operands: Array) -> list[Array]:
    def half(i: int) -> Array:
        return mapped(lambda *x: _hash(*x)[i], *result_of(eqn), *operands, cost=_HASH_COST)

    return [half(0), half(1)]


def _word(pair: Value, high: Position) -> Value:
    """The high or the low 32 bits of a 64-bit number."""
    is_high = index_value(high) > 0
    return cast(select(is_high, shift("lshr", pair, 32), pair), _WORD)


@rule("iota_2x32_shape")
def _counters(eqn: Any) -> list[Array]:
    shape = result_of(eqn)[0]

    def words(high: int) -> Array:
        return build(shape, _WORD, lambda index: _word(index_value(offset(shape, index)), high))

    return [words(high=1), words(high=0)]


@rule("random_wrap")
def _wrap(eqn: Any, words: Array) -> Array:
    def key(index: Index) -> Value:
        low = cast(words.at((*index, 0)), U64)
        high = cast(words.at((*index, 1)), U64)
        return low | shift("shl", high, 32)

    return build(*result_of(eqn), key, words, cost=1)


@rule("random_unwrap")
def _unwrap(eqn: Any, keys: Array) -> Array:
    return build(*result_of(eqn), lambda index: _word(keys.at(index[:-1]), index[-1]), keys, cost=1)


def _for_each_key(fn: Callable, keys: jax.Array, *others: jax.Array) -> jax.Array:
    """`fn` of the words of each key."""
    shape = jnp.broadcast_shapes(keys.shape, *(x.shape for x in others))
    for _ in shape:
        fn = jax.vmap(fn)
    words = jnp.broadcast_to(jax.random.key_data(keys), (*shape, 2))
    return fn(words, *(jnp.broadcast_to(x, shape) for x in others))


def _as_keys(words: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _by_threefry(eqn: Any, fn: Callable, operands: Sequence[Array]) -> list[Array]:
    result_of(eqn)  # Refuses keys of another kind.
    return expand(eqn, fn, operands)


@rule("random_seed")
def _seed(eqn: Any, *operands: Array) -> list[Array]:
    words_of = jnp.vectorize(threefry.seed, signature="()->(2)")
    return _by_threefry(eqn, lambda seeds: _as_keys(words_of(seeds)), operands)


@rule("random_split")
def _split(eqn: Any, *operands: Array) -> list[Array]:
    def split(words: jax.Array) -> jax.Array:
        return threefry.split(words, eqn.params["shape"])

    return _by_threefry(eqn, lambda keys: _as_keys(_for_each_key(split, keys)), operands)


@rule("random_fold_in")
def _fold_in(eqn: Any, *operands: Array) -> list[Array]:
    def fold_in(keys: jax.Array, data: jax.Array) -> jax.Array:
        return _as_keys(_for_each_key(threefry.fold_in, keys, data))

    return _by_threefry(eqn, fold_in, operands)


@rule("random_bits")
def _bits(eqn: Any, *operands: Array) -> list[Array]:
    def bits(words: jax.Array) -> jax.Array:
        return threefry.random_bits(words, eqn.params["bit_width"], eqn.params["shape"])

    return _by_threefry(eqn, lambda keys: _for_each_key(bits, keys), operands)
