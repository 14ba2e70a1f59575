"""Compiling each thing once. It knows nothing of hybrid systems.

From the top down:

    programs             XLA's executables by their fingerprints, in this process
    calls                the ways to call a function so that less is done again
    routine_call         the primitives that those bind, and JAX's rules for them
    member               one member of a batch, as native code or on XLA
    routine              a jaxpr that is differentiated, transposed and batched once
    policy               when XLA takes over, and what the user is told
    xla, vectorising     a member's jaxpr, rewritten for XLA on a CPU
    batches, chunks      the axis over a batch's members, and running a few of them at a time
    partition, reads     a pytree's traced leaves and its static rest, and what its functions read
    store                kernels by their keys, in this process and on disk
    keys, fingerprint    what tells one program from another
    precision            matrix products that keep their digits on a GPU
    collector            Python's garbage collector, kept out of the way meanwhile
"""

from .batches import Batch
from .calls import compiled, on_each_device, outlined, subroutine, traced_once
from .collector import collecting_rarely
from .fingerprint import NOT_IN_CODE, Described, Opaque, Scope, fingerprint
from .member import Member
from .precision import precise_products
from .programs import call_by_content
from .routine import Routine
from .routine_call import call

__all__ = [
    "NOT_IN_CODE",
    "Batch",
    "Described",
    "Member",
    "Opaque",
    "Routine",
    "Scope",
    "call",
    "call_by_content",
    "collecting_rarely",
    "compiled",
    "fingerprint",
    "on_each_device",
    "outlined",
    "precise_products",
    "subroutine",
    "traced_once",
]
