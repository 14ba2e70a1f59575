"""diffrax's solvers, made ready for the engine, which calls their `step` without `diffeqsolve`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import optimistix as optx

# The iteration ends at a correction under this fraction of its own tolerance, `kappa`.
_SETTLED = 0.1


class _ChordMethod(diffrax.VeryChord):
    """diffrax's root finder, except that it accepts corrections at the level of rounding.

    diffrax sees that they no longer shrink, and reports divergence. A shorter step then only
    makes them smaller, so the run would crawl.
    """

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        done, result = super().terminate(fn, y, args, options, state, tags)
        # As in diffrax, nothing ends before the second step.
        settled = (state.step >= 2) & (state.diffsize < _SETTLED * self.kappa)
        return done | settled, optx.RESULTS.where(settled, state.result, result)


def prepare_solver(solver: Any, rtol: Any, atol: Any, norm: Callable) -> Any:
    """Does for a solver what `diffeqsolve` would, and lets both modes differentiate it."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        inner = prepare_solver(solver.solver, rtol, atol, norm)
        return eqx.tree_at(lambda s: s.solver, solver, inner)
    if isinstance(solver, diffrax.AbstractRungeKutta):
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda x: x is None)
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        solver = _with_tolerances(solver, rtol=rtol, atol=atol, norm=norm)
        if type(solver.root_finder) is diffrax.VeryChord:
            fields = dataclasses.fields(solver.root_finder)
            chord = _ChordMethod(**{f.name: getattr(solver.root_finder, f.name) for f in fields})
            solver = eqx.tree_at(lambda s: s.root_finder, solver, chord)
    return solver


def _with_tolerances(solver: Any, **tolerances: Any) -> Any:
    """Fills in those options of its root finder that are to be the step-size controller's."""
    placeholder = diffrax.with_stepsize_controller_tols(diffrax.VeryChord)().rtol
    for name, value in tolerances.items():
        if type(getattr(solver.root_finder, name)) is type(placeholder):
            solver = eqx.tree_at(lambda s, n=name: getattr(s.root_finder, n), solver, value)
    return solver
