"""One evaluation of a run, or of a derivative of it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._compile import Batch, Described, Member, Opaque, Scope, fingerprint
from ..._internals import without_lineax_errors
from ..derivatives.forward import pushforward
from ..derivatives.replay import Replay
from ..derivatives.reverse import pullback
from ..loop.driver import run
from ..records.config import Config, Named, fill
from ..stepping.perturbation import perturbed_system


@dataclasses.dataclass(frozen=True)
class Evaluation(Described):
    """With F the run, this is `D^k F(x)[v1, ..., vk]`, or its transpose in one more direction.

    Differentiating or transposing an evaluation gives another, which is how all orders and modes
    work on one call. The operands are the inputs x, then the cotangents, and then each direction.

    Attributes:
        wanted: the names of the results: outputs of the run, or with cotangents, its inputs.
        cotangents, directions: the names of the leaves that are not zero.
        perturbed: the inputs in which a derivative is taken, by this evaluation or a related one.
            They affect step-size control, so a run and its derivatives have to agree on them.
        values: the first so many of `wanted` are the run's own outputs, and not derivatives.
    """

    config: Config
    batch: Batch
    wanted: tuple[str, ...]
    cotangents: tuple[str, ...] | None = None
    directions: tuple[tuple[str, ...], ...] = ()
    perturbed: frozenset[str] = frozenset()
    values: int = 0

    @property
    def order(self) -> int:
        return len(self.directions) + (self.cotangents is not None)

    @property
    def results(self) -> list[Any]:
        """The shapes of one member's results."""
        shapes = self.config.outputs if self.cotangents is None else self.config.inputs
        return [shapes[name] for name in self.wanted]

    def split(self, operands: Sequence) -> list[Named]:
        """The inputs, the cotangents and each direction."""
        remaining = iter(operands)
        groups = (self.config.inputs, self.cotangents or (), *self.directions)
        return [{name: next(remaining) for name in names} for names in groups]

    @property
    def member(self) -> Member:
        """One `Member` serves every batch, so that nothing is traced or compiled twice."""
        atlas = self.config.atlas
        model = [fn.jaxpr for fn in (*atlas.fields, *atlas.guard_vectors) if fn]
        member = Member(self._trace, self.results, self.config.backend, self._foresee, model)
        return self.config.compiled.setdefault(self._task(), member)

    def _task(self) -> tuple:
        """All that a member's code depends on, beside the configuration."""
        return self.wanted, self.cotangents, self.directions, self._perturbed_params(), self.values

    def _foresee(self, scope: Scope) -> str | None:
        """The fingerprint of a member, made before the engine is traced. The engine takes one
        derivative of its own, for a guard's rate.
        """
        return fingerprint((self.config, self._task()), scope.deeper(self.order + 1))

    def description(self, scope: Scope) -> tuple:
        found = self.member.fingerprint(scope)
        if found is None:
            raise Opaque("a run")
        return found, self.batch, self.perturbed, self.config.backend

    def _perturbed_params(self) -> tuple[int, ...] | None:
        """The differentiated parameters that a field or a guard reads: see `perturbed_system`."""
        if not self.perturbed:
            return None
        atlas = self.config.atlas
        read = {i for fn in (*atlas.fields, *atlas.guard_vectors) if fn for i in fn.uses}
        return tuple(i for i in sorted(read) if f".params[{i}]" in self.perturbed)

    def _trace(self, batch_width: int) -> Any:
        inputs = self.config.inputs
        outputs = self.config.outputs
        operands = [*inputs.values(), *(outputs[name] for name in self.cotangents or ())]
        operands += [inputs[name] for direction in self.directions for name in direction]
        jaxpr = jax.make_jaxpr(lambda *operands: self.compute(batch_width, operands))(*operands)
        return without_lineax_errors(jaxpr) if "linear_solve" in self.config.primitives else jaxpr

    def compute(self, batch_width: int, operands: Sequence[Array]) -> list[Array]:
        """The results of one member."""
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return self._compute(batch_width, *self.split(operands))

    def _compute(
        self, batch_width: int, inputs: Named, cotangents: Named, *directions: Named
    ) -> list[Array]:
        config = self.config
        wanted = self.wanted
        perturbed = self._perturbed_params()
        replay = Replay(config, inputs, directions, self.order, perturbed, batch_width)
        if self.cotangents is not None:
            found = pullback(replay, cotangents, wanted)
        elif directions:
            return pushforward(replay, wanted[: self.values], wanted[self.values :])
        else:
            problem = fill("", config.problem, inputs)
            system = perturbed_system(problem.params, config.atlas, perturbed)
            found = run(config, system, problem, wanted)
            found["saved"] = config.saves and jnp.zeros_like(config.saves.shape)
        return [found[name] for name in wanted]

    def __repr__(self) -> str:
        return f"Evaluation(order={self.order}, size={self.batch.size}, wanted={self.wanted})"
