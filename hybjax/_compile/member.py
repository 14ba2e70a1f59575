"""The choice between native code and XLA, for a function of one member of a batch."""

import contextlib
import functools
import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import _native as native
from .._internals import evaluate
from . import store, xla
from .batches import Batch
from .collector import collecting_rarely
from .fingerprint import AS_IT_IS, Scope, fingerprint
from .keys import key_of

_logger = logging.getLogger("hybjax")

# A compilation that has lasted so many seconds says that it is still going on.
SLOW_COMPILATION = 5.0
# On a CPU, XLA runs so many members side by side. They stay in the cache, and a slow one holds up
# only its own chunk.
_XLA_CHUNK = 256


class Member:
    """A function of one member, and what it has been compiled to.

    Args:
        trace: gives its closed jaxpr, given how many members will run side by side.
        results: the shapes of its results.
        backend: as in `Integrator`.
        foresee: gives a fingerprint of what `trace` would give, without tracing, or else None.
    """

    def __init__(
        self,
        trace: Callable[[int], Any],
        results: Sequence,
        backend: str,
        foresee: Callable[[Scope], str | None] = lambda _: None,
    ):
        self._trace = trace
        self._foresee = foresee
        self.results = results
        self.backend = backend
        self._jaxprs: dict[int, Any] = {}
        self._kernels: dict[tuple, native.Kernel | native.Unsupported] = {}

    def jaxpr(self, batch_width: int = 1) -> Any:
        if batch_width not in self._jaxprs:
            with collecting_rarely():
                self._jaxprs[batch_width] = self._trace(batch_width)
        return self._jaxprs[batch_width]

    def fingerprint(self, scope: Scope = AS_IT_IS) -> str | None:
        """What cannot be foreseen may be seen in the trace, unless that is to be differentiated."""
        foreseen = self._foresee(scope)
        if foreseen or scope.order:
            return foreseen
        # The trace is looked at only where the kernel's key will need it anyway.
        if scope.lasting and self._foresee(AS_IT_IS):
            return None
        return fingerprint(self.jaxpr(), scope)

    def kernel(self, batched: tuple[bool, ...]) -> native.Kernel:
        """Its native code, which serves any size of batch. Raises `Unsupported` if it has none."""
        if self.backend == "xla":
            raise native.Unsupported("a run whose integrator asks for XLA")
        if batched not in self._kernels:
            try:
                with _warning_if_slow(), collecting_rarely():
                    self._kernels[batched] = self._find_or_compile(batched)
            except native.Unsupported as error:
                self._kernels[batched] = error.with_traceback(None)
        if isinstance(found := self._kernels[batched], native.Unsupported):
            raise found
        return found

    def _find_or_compile(self, batched: tuple[bool, ...]) -> native.Kernel:
        native.machine()  # Raises at once on a platform without native code.
        force = self.backend == "native"
        program = self.fingerprint()
        key = program and key_of(program, batched, force)
        if image := key and store.find(key):
            return native.load(image, self.results)
        kernel = native.compile_jaxpr(self.jaxpr(), batched, force)
        if key:
            store.keep(key, kernel.image)
        return kernel

    def compute(self, batch: Batch, operands: Sequence[Array], target: str) -> list[Array]:
        """The results of a batch, from native code if the target has any, or else from XLA."""
        if target == "eager":
            with jax.disable_jit(False):
                return self._jitted(batch, operands)
        if batch.size == 0:
            return [jnp.zeros(x.shape, x.dtype) for x in batch.shapes(self.results)]
        try:
            if target != "cpu":
                purpose = "jax.export" if "export" in target else "an accelerator"
                raise native.Unsupported(f"code for {purpose}")
            results = self.kernel(batch.batched)(operands, batch.size or 1)
            return [x[0] for x in results] if batch.size is None else results
        except native.Unsupported as error:
            cause = f"cannot compile {error}" + (f", at {error.place}" if error.place else "")
            if self.backend == "native":
                remedy = 'With Integrator(backend="auto") XLA runs it.'
                raise NotImplementedError(f"The native back end {cause}. {remedy}") from None
            if self.backend == "auto" and target == "cpu":
                _logger.info("XLA takes over, as the native back end %s.", cause)
        if target.startswith("accelerator"):
            return self._on_accelerator(batch, operands)
        on_cpu = functools.partial(self._on_cpu, exported="export" in target)
        if batch.size is None:
            return on_cpu(batch, operands)
        return batch.in_chunks(on_cpu, operands, _XLA_CHUNK, [None] * len(self.results))

    @functools.cached_property
    def _jitted(self) -> Callable:
        """For a derivative or a batch while jit is disabled, as those are not run in Python."""
        target = "cpu" if jax.default_backend() == "cpu" else "accelerator"
        return jax.jit(lambda batch, x: self.compute(batch, x, target), static_argnums=0)

    def _jaxpr_for(self, batch: Batch) -> Any:
        return self.jaxpr(batch.size if isinstance(batch.size, int) else 1)

    def _on_cpu(self, batch: Batch, operands: Sequence[Array], exported: bool) -> list[Array]:
        with collecting_rarely(), jax.numpy_dtype_promotion("standard"):
            return xla.evaluate(self._jaxpr_for(batch), batch, operands, exported)

    def _on_accelerator(self, batch: Batch, operands: Sequence[Array]) -> list[Array]:
        """Every kernel is a launch there, so XLA is left to fuse all that it can."""
        jaxpr = self._jaxpr_for(batch)
        typed = lambda x, like: jnp.asarray(x, like.dtype)  # A constant comes back as a number.
        one = lambda *operands: list(map(typed, evaluate(jaxpr, operands), self.results))
        if batch.size is None:
            return one(*operands)
        axes = tuple(0 if batched else None for batched in batch.batched)
        return jax.vmap(one, axes, axis_size=batch.size)(*operands)


@native.rule("hybrid_run", "compiled_call")
def _call_from_kernel(eqn: Any, *operands: Any) -> list:
    """The native rule for a run inside a `compiled` analysis: it calls the run's own kernel. The
    caller gives up its lanes, and the run's kernel keeps its own.
    """
    native.require_one_lane()
    member, batch = eqn.params["spec"].member, eqn.params["spec"].batch
    return member.kernel(batch.batched).call_from_kernel(eqn, operands, batch.size or 1)


@contextlib.contextmanager
def _warning_if_slow() -> Iterator[None]:
    message = "Still compiling after %.0f s. Later calls with the same shapes reuse the result."
    timer = threading.Timer(SLOW_COMPILATION, _logger.warning, (message, SLOW_COMPILATION))
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
