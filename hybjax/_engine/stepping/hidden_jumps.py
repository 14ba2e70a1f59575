"""Jumps of the field that no switch holds, and layers that are too steep for the steps to see.

Step-size control gets the state across either. But the derivative of a step sees only the slopes at
its stages, and would lack the motion of the jump. So a run that is differentiated tests its steps,
however the field is written:

1. A step is *suspect* if its samples fit a cubic much worse than those of recent steps did. That
   costs no evaluation, and clears nearly every step of a smooth model.
2. A suspect step is *rough* if the field has a large fourth difference along its chord. A jump
   keeps that however short the step is, and a steep layer until the step resolves it.
3. A rough step is taken again shorter, unless it is *thin*: so short that all but its jump is
   negligible. `passage` then finds the jump by bisection, and says how derivatives cross it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._internals import in_forward_mode
from ..._numerics.lockstep import select, when_any
from ..._numerics.tolerances import EQUAL, NOISE
from ..model.layout import Vector
from ..model.system import Mode, System
from .clock import Clock
from .perturbation import displaced

# A step is suspect if its misfit is so many times the recent one.
_SPIKE = 4
# With each step the recent misfit fades by this factor. The scales of the field and of time fade
# more slowly, as they have to outlast the hundred short steps that approach a jump.
_MISFIT_FADES = 0.9
_SCALES_FADE = 0.99
# A step that is so many times shorter than the recent ones is unusual, and its misfit counts less.
_MUCH_SHORTER = 300
# A thin step's jump is abrupt if it is so many times what the field does at its recent pace.
_ABRUPT = 10
# A jump is negligible if it would move the state by at most so many tolerances in a recent step.
_NEGLIGIBLE = 10

# The chord is sampled at these uneven fractions, so that no staircase looks straight.
_NODES = np.array([0, 0.22, 0.47, 0.76, 1])
# The weights of their fourth divided difference. A jump between any two gives at least its size.
_WEIGHTS = np.array([1 / np.prod(x - _NODES[x != _NODES]) for x in _NODES])
_WEIGHTS /= abs(np.cumsum(_WEIGHTS)[:-1]).min()
# A smooth field's fourth difference is less than this share of its range in the step.
_SMOOTH = 1e-3

# A step is thin at `eps` to this power, as a share of the recent steps. Derivatives err by as much.
_THIN = 2 / 3
# So many bisections take a thin step down to the rounding of the state.
_BISECTIONS = 32
# A layer's slope in its middle would give its jump within so many lengths of the step.
_WIDEST_LAYER = 4
# A step that cannot be shortened has stepped over a layer that is under this share of it.
_NARROW_LAYER = 1e-2
# Or under this share, if the jump is that share of the field itself.
_STRONG_LAYER = 0.2


class Recent(NamedTuple):
    """The largest misfit, rate and length of the recent steps."""

    misfit: Vector
    rate: Vector
    dt: Array


class Chord(NamedTuple):
    """The straight line through a step. `tolerance` is the error that the state may have."""

    mode: Mode
    t: Array
    y: Vector
    dt: Array
    change: Vector
    tolerance: Vector
    may_stall: Array | bool = False

    @staticmethod
    def of(mode: Mode, start: Clock, y0: Vector, end: Clock, y1: Vector, tol: Vector) -> "Chord":
        """It begins a rounding early, as the stages of the step before may have stopped short."""
        t = start.t - start.resolution()
        return Chord(mode, t, y0, end.t - t, y1 - y0, tol)

    def at(self, x: Array | float) -> tuple[Array, Vector]:
        return self.t + x * self.dt, self.y + x * self.change


class Roughness(NamedTuple):
    """The outcome of the test. Only a suspect step has been found thin, and has these arrays.

    Attributes:
        stalls: whether the stages of an explicit step straddle a jump and cancel, so that the step
            does not go where the field along its chord points. Only a fixed step is kept so.
        first, last: the field at the chord's ends.
        least: the smallest jump that matters.
    """

    is_rough: Array
    is_thin: Array
    stalls: Array
    first: Vector
    last: Vector
    least: Vector


class Passage(NamedTuple):
    """The step that a derivative takes in place of the run's.

    Attributes:
        gain: multiplies the derivative of the step's change. It is NaN where that is unknown.
        is_fixed: whether the step ends at a time that no perturbation moves.
    """

    t: Array
    y: Vector
    dt: Array
    gain: Vector
    is_fixed: Array

    @staticmethod
    def plain(t: Array, y: Vector, dt: Array) -> "Passage":
        return Passage(t, y, dt, jnp.ones_like(y), jnp.array(False))


def examine(
    system: System, chord: Chord, dt: Array, rate: Vector, misfit: Vector, recent: Recent
) -> tuple[Roughness, Recent]:
    """Stages 1 and 2 for a step of the length `dt`, and what is recent if it is accepted."""
    longest = jnp.maximum(dt, _SCALES_FADE * recent.dt)
    fastest = jnp.maximum(abs(rate), _SCALES_FADE * recent.rate)
    # A smaller jump is within the tolerance over a whole step, or may be the rounding of terms
    # that cancel.
    least = chord.tolerance * (_NEGLIGIBLE / longest) + math.sqrt(system.eps) * fastest
    is_suspect = ((misfit > _SPIKE * recent.misfit) & (misfit > least)).any()
    is_suspect &= chord.mode.patch >= 0

    def test(_: Roughness) -> Roughness:
        own = chord._replace(mode=chord.mode.only(is_suspect))
        return _roughness(system, own, dt, longest, least)

    no = jnp.array(False)
    smooth = Roughness(no, no, no, least, least, least)
    found = when_any(is_suspect, test, smooth)
    weight = jnp.where(found.is_rough, 0, jnp.minimum(_MUCH_SHORTER * dt / longest, 1) ** 2)
    usual = jnp.maximum(weight * misfit, _MISFIT_FADES * recent.misfit)
    return found, Recent(usual, fastest, longest)


def _roughness(system: System, chord: Chord, dt: Array, longest: Array, least: Vector) -> Roughness:
    """Two more samples show what rounding the state does to the field. One may cross the jump."""
    rounding = NOISE * system.eps * abs(chord.y) * system.generic_direction(1)
    fractions = np.append(_NODES, [0, 0]).astype(system.dtype)
    shifts = np.append(0 * _NODES, [1, -1]).astype(system.dtype)

    def sample(node: tuple[Array, Array]) -> Vector:
        fraction, shift = node
        t, y = chord.at(fraction)
        return system.field(chord.mode, t, y + shift * rounding)

    values, rounded = jnp.split(lax.map(sample, (fractions, shifts)), [len(_NODES)])
    changes = values - values[0]

    # A step is thin too if a shorter one would be lost in the rounding of the time or the state.
    to_move = abs(chord.y).max() / abs(values).max()
    scale = jnp.maximum(abs(chord.t), jnp.minimum(to_move, longest * system.eps**-_THIN))
    thin = jnp.maximum(system.eps**_THIN * longest, EQUAL * system.eps * scale)
    is_thin = (dt <= thin) & (chord.mode.patch >= 0)

    noise = abs(rounded - values[0]).min(0) * abs(_WEIGHTS).sum().item()
    allowed = least + _SMOOTH * abs(changes).max(0) + jnp.where(is_thin, 0, noise)
    difference = (_WEIGHTS.astype(system.dtype)[:, None] * changes).sum(0)
    miss = abs(chord.change / dt - values.mean(0))
    stalls = (miss > least + abs(changes).max(0) + abs(values[0]) / 2).any() & chord.may_stall
    is_rough = (abs(difference) > allowed).any() | stalls
    return Roughness(is_rough, is_thin, stalls, values[0], values[-1], least)


def passage(
    system: System, chord: Chord, found: Roughness, plain: Passage, age: Array, recent: Recent
) -> Passage:
    """How derivatives cross a rough step that is accepted. The first row that applies decides:

        the jump                                derivatives
        ------------------------------------    -----------------------------------------------
        is a steep layer                        get its saltation matrix, if the step is thin
        is where the epoch begins               leave it to the event
        has a custom rule that stands for it    are that rule's
        is at a time that nothing moves         are taken back to that time before they cross it
        (any other)                             are NaN, in the elements that jump

    In a layer `f = f₀ + J s(h)`, the derivative of `f` is `J s' δh` and its rate `J s' ḣ`. Their
    ratio is the `δh / ḣ` of the saltation matrix. So a tiny step from the layer's middle, times a
    gain, adds `Δf δh / ḣ`.
    """
    jump = found.last - found.first
    element = jnp.argmax(abs(jump) / found.least)
    low, high = _bisect(system, chord, found, element)
    is_sheer = abs(high.f - low.f) > abs(jump) / 2
    is_abrupt = found.is_thin & (abs(jump) * recent.dt > _ABRUPT * plain.dt * recent.rate)

    t, y = chord.at(high.x)
    rate = _rate_of_field(system, chord.mode, t, y, found.first)
    width = jump / rate
    is_layer = (width > 0) & (width < _WIDEST_LAYER * plain.dt)
    is_inner = abs(high.x - 0.5) < 0.5 - _NARROW_LAYER
    share = jnp.where(abs(jump) > _STRONG_LAYER * recent.rate, _STRONG_LAYER, _NARROW_LAYER)
    is_narrow = is_layer & (width < share * plain.dt) & is_inner
    # Without any of these, the step is rough for a mere kink.
    jumps = (abs(jump) > found.least) & (is_sheer | is_abrupt | is_narrow)

    # So short a step does not move within the layer, and yet outweighs rounding.
    dt = math.sqrt(system.eps) * width[element]
    gain = jnp.where(jumps, jnp.where(is_layer, width, jnp.nan), plain.dt) / dt
    through_layer = Passage(t, y, dt, gain, jnp.array(False))
    at_fixed_time = Passage.plain(chord.t, chord.y, system.eps * plain.dt)
    at_fixed_time = at_fixed_time._replace(is_fixed=jnp.array(True))
    unknown = plain._replace(gain=jnp.where(jumps, jnp.nan, plain.gain))

    is_at_start = (age == 0) & (high.x <= 2.0**-_BISECTIONS + _rounding_share(system, chord))
    is_left_alone = is_at_start | _has_surrogate(system, chord, found, rate, recent.dt)

    is_fixed = found.is_thin & _is_fixed_in_time(system, chord, jump, jumps)
    result = select(is_fixed, at_fixed_time, unknown)
    result = select(is_left_alone, plain, result)
    result = select(found.is_thin & is_layer[element], through_layer, result)
    result = select(jumps.any(), result, plain)
    return select(found.stalls, plain._replace(gain=jnp.full_like(jump, jnp.nan)), result)


class _ChordSample(NamedTuple):
    x: Array
    f: Vector


def _bisect(
    system: System, chord: Chord, found: Roughness, element: Array
) -> tuple[_ChordSample, _ChordSample]:
    """A narrow bracket of the point at which this element of the field has made half its change."""
    half = (found.first + found.last) / 2
    direction = jnp.sign(found.last - found.first)

    def halve(_: Array, bracket: tuple[_ChordSample, _ChordSample]) -> tuple:
        low, high = bracket
        x = (low.x + high.x) / 2
        middle = _ChordSample(x, system.field(chord.mode, *chord.at(x)))
        is_past = ((middle.f - half) * direction)[element] >= 0
        return select(is_past, (low, middle), (middle, high))

    zero = jnp.zeros_like(chord.t)
    whole = _ChordSample(zero, found.first), _ChordSample(zero + 1, found.last)
    return lax.fori_loop(0, _BISECTIONS, halve, whole)


def _rate_of_field(system: System, mode: Mode, t: Array, y: Vector, velocity: Vector) -> Vector:
    """The derivative of the field along a motion with this velocity."""

    def along(s: Array) -> Vector:
        return system.field(mode, t + s, y + s * velocity)

    zero = jnp.zeros_like(t)
    return jax.jvp(lambda s: in_forward_mode(along, s), (zero,), (zero + 1,))[1]


def _rounding_share(system: System, chord: Chord) -> Array:
    """The share of the chord that cannot be told from its start."""
    scale = jnp.maximum(abs(chord.t) / chord.dt, abs(chord.y).max() / abs(chord.change).max())
    return jnp.minimum(NOISE * system.eps * scale, 1)


def _has_surrogate(
    system: System, chord: Chord, found: Roughness, rate: Vector, longest: Array
) -> Array:
    """Whether the field's derivative is not the slope that its values have just before the jump.
    The user has then written a rule to stand for the jump, as a surrogate gradient does.
    """
    fields = filter(None, system.atlas.fields)
    if not any(fn.primitives & {"custom_jvp_call", "custom_vjp_call"} for fn in fields):
        return jnp.array(False)
    share = system.eps ** (1 / 3)  # That at which a difference quotient is most accurate.
    lapse = share * longest
    before = system.field(chord.mode, chord.t - lapse, chord.y - lapse * found.first)
    excess = rate * longest - (found.first - before) / share
    differs = abs(excess) > NOISE * share * (abs(found.first) + abs(found.last))
    return (differs | (abs(found.last - found.first) <= found.least)).all()


def _is_fixed_in_time(system: System, chord: Chord, jump: Vector, jumps: Array) -> Array:
    """Whether the same jump lies between the same times, with all else held and displaced."""
    moved, mode, y = displaced(system, chord.mode, chord.y)
    before, after = lax.map(
        lambda t: moved.field(mode, t, y), jnp.stack([chord.t, chord.t + chord.dt])
    )
    return (~jumps | (abs(after - before - jump) < abs(jump) / 2)).all()
