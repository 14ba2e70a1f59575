"""A function of one member of a batch, as native code for a CPU or a GPU, or else on XLA."""

import contextlib
import functools
import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import _internals as internals
from .. import _native as native
from .._internals import Target
from . import chunks, policy, store, xla
from .batches import Batch
from .collector import collecting_rarely
from .fingerprint import AS_IT_IS, Scope, fingerprint
from .keys import key_of
from .routine import Routine

_logger = logging.getLogger("hybjax")

# A compilation that has lasted so many seconds says that it is still going on.
SLOW_COMPILATION = 5.0
# A GPU's thread has the tape that a member has among so many, however large its batch is.
_GPU_BATCH_WIDTH = 128
# The native back end of each platform.
_COMPILERS = {"cpu": native.cpu, "cuda": native.gpu}
# The primitives whose `spec` has a `member` and a `batch`.
_CALLS_OF_MEMBERS = "hybrid_run", "compiled_call"
_NOT_PORTABLE = (
    "This executable calls native code that hybjax has loaded into this process, so no other "
    'process could run it. Serialise one that was compiled with Integrator(backend="xla"). Or '
    "compile it again in each process, which finds the native code on disk."
)


class Member:
    """A function of one member, and what it has been compiled to.

    Args:
        trace: gives its closed jaxpr, given how many members will run side by side.
        results: the shapes of its results.
        backend: as in `Integrator`, or `policy.PREFER_NATIVE`.
        foresee: gives a fingerprint of what `trace` would give, without tracing, or else None.
        model: if it is a run, the jaxprs that it evaluates in each step.
    """

    def __init__(
        self,
        trace: Callable[[int], Any],
        results: Sequence,
        backend: str,
        foresee: Callable[[Scope], str | None] = lambda _: None,
        model: Sequence | None = None,
    ):
        self._trace = trace
        self._foresee = foresee
        self._model = model
        self.results = results
        self.backend = backend
        self._jaxprs: dict[int, Any] = {}
        # A kernel, or the `Unsupported` that says why there is none.
        self._kernels: dict[tuple, Any] = {}
        self._jitted: dict[Batch, Callable] = {}

    def jaxpr(self, batch_width: int = 1) -> Any:
        if batch_width not in self._jaxprs:
            with collecting_rarely():
                self._jaxprs[batch_width] = self._trace(batch_width)
        return self._jaxprs[batch_width]

    def fingerprint(self, scope: Scope = AS_IT_IS) -> str | None:
        """That of its code, or None if it is opaque.

        What cannot be foreseen may be seen in the trace, unless that is to be differentiated.
        """
        foreseen = self._foresee(scope)
        if foreseen or scope.order:
            return foreseen
        # The trace is looked at only where the kernel's key will need it anyway.
        if scope.lasting and self._foresee(AS_IT_IS):
            return None
        return fingerprint(self.jaxpr(), scope)

    def call_eagerly(self, bind: Callable, batch: Batch, operands: Sequence[Array]) -> list[Array]:
        """`bind(batch, operands)` under jit, even if that is disabled, so that JAX lowers the
        primitive for the device that holds the operands.
        """
        if batch not in self._jitted:
            self._jitted[batch] = jax.jit(functools.partial(bind, batch))
        with jax.disable_jit(False):
            return self._jitted[batch](operands)

    def compute(self, batch: Batch, operands: Sequence[Array], target: Target) -> list[Array]:
        """The results of a batch, from native code if the target has any, or else from XLA."""
        if batch.size == 0:
            return [jnp.zeros(x.shape, x.dtype) for x in batch.shapes(self.results)]
        if self.backend != "xla":
            try:
                return self._natively(batch, operands, target)
            except native.Unsupported as error:
                policy.give_way(error, self.backend, target, is_run=self._model is not None)
        if target.platform != "cpu":
            return self._on_accelerator(batch, operands)
        on_cpu = functools.partial(self._on_cpu, exported=target.exported)
        return batch.in_chunks(on_cpu, operands, chunks.SIZE_FOR_XLA)

    def _natively(self, batch: Batch, operands: Sequence[Array], target: Target) -> list[Array]:
        if target.exported:
            raise native.Unsupported("code for jax.export")
        if target.platform not in _COMPILERS:
            raise native.Unsupported("code for an accelerator other than NVIDIA's GPUs")
        members = batch.size or 1
        if target.platform == "cuda":
            native.probe.require_passed(needs_device=self.backend == "auto")
            if self.backend == "auto":
                policy.require_gain_on_gpu(members, self._repeated_jaxprs())
        results = self.kernel(batch.batched, target.platform)(operands, members)
        if target.platform == "cpu":
            target.refuse_pickling(_NOT_PORTABLE)
        return [x[0] for x in results] if batch.size is None else results

    def _repeated_jaxprs(self) -> Iterator[Any]:
        """Those in which it spends its time: a run's model, or else its own and its runs'."""
        if self._model is not None:
            yield from self._model
            return
        yield self.jaxpr()
        for eqn in internals.equations(self.jaxpr()):
            if eqn.primitive.name in _CALLS_OF_MEMBERS:
                yield from eqn.params["spec"].member._repeated_jaxprs()

    def kernel(self, batched: tuple[bool, ...], platform: str) -> Any:
        """Its native code, which serves any size of batch. Raises `Unsupported` if it has none."""
        key = batched, platform
        if key not in self._kernels:
            try:
                with _warning_if_slow(), collecting_rarely():
                    self._kernels[key] = self._find_or_compile(batched, platform)
            except native.Unsupported as error:
                self._kernels[key] = error.with_traceback(None)
        found = self._kernels[key]
        if isinstance(found, native.Unsupported):
            raise found
        return found

    def _find_or_compile(self, batched: tuple[bool, ...], platform: str) -> Any:
        compiler = _COMPILERS[platform]
        machine = compiler.identity()  # Raises at once where there is no native code.
        force = self.backend == "native"
        program = self.fingerprint()
        key = None if program is None else key_of(program, batched, force, machine)
        image = None if key is None else store.find(key)
        if image is not None:
            return compiler.load(image, self.results)
        jaxpr = self.jaxpr(_GPU_BATCH_WIDTH if platform == "cuda" else 1)
        kernel = compiler.compile_jaxpr(jaxpr, batched, force)
        if key is not None:
            store.keep(key, kernel.image)
        return kernel

    def _jaxpr_for(self, batch: Batch) -> Any:
        """For XLA, which runs all the members of a batch side by side."""
        return self.jaxpr(batch.size if isinstance(batch.size, int) else 1)

    def _on_cpu(self, batch: Batch, operands: Sequence[Array], exported: bool) -> list[Array]:
        with collecting_rarely(), jax.numpy_dtype_promotion("standard"):
            return xla.evaluate(self._jaxpr_for(batch), batch, operands, exported)

    def _on_accelerator(self, batch: Batch, operands: Sequence[Array]) -> list[Array]:
        """Every kernel is a launch there, so XLA is left to fuse all that it can."""
        one = Routine(internals.with_precise_products(self._jaxpr_for(batch))).inline
        if batch.size is None:
            return one(*operands)
        axes = tuple(0 if batched else None for batched in batch.batched)
        return jax.vmap(one, axes, axis_size=batch.size)(*operands)

    def _in_one_thread(self, batch: Batch, *operands: Array) -> list[Array]:
        """The members of a batch in turn, as a part of another kernel for a GPU."""
        one = Routine(self.jaxpr(_GPU_BATCH_WIDTH)).inline
        if batch.size is None:
            return one(*operands)

        def member(i: Array) -> list[Array]:
            pairs = zip(operands, batch.batched, strict=True)
            return one(*(x[i] if batched else x for x, batched in pairs))

        return jax.lax.map(member, jnp.arange(batch.size, dtype=jnp.uint32))


@native.rule(*_CALLS_OF_MEMBERS)
def _call_from_kernel(eqn: Any, *operands: Any) -> list:
    """The native rule for a run inside a `compiled` analysis. On a CPU it calls the run's own
    kernel. The caller gives up its lanes, and the run's kernel keeps its own.
    """
    spec = eqn.params["spec"]
    member = spec.member
    if member.backend == "xla":
        raise native.Unsupported("a run whose integrator asks for XLA")
    if native.is_for_gpu():
        return native.expand(eqn, functools.partial(member._in_one_thread, spec.batch), operands)
    native.require_one_lane()
    kernel = member.kernel(spec.batch.batched, "cpu")
    return kernel.call_from_kernel(eqn, operands, spec.batch.size or 1)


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
