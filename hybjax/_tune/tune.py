"""`hj.tune`: checks its arguments, begins or resumes a run, and chooses its method."""

import logging
import numbers
from collections.abc import Callable
from typing import Any

from jaxtyping import ArrayLike, PyTree

from .constraints import ConstrainedLoss
from .descent import Descent
from .leaves import frozen_mask, stray_integers
from .loop import Method, Report, minimise
from .multipliers import MethodOfMultipliers
from .objective import Objective
from .optimizer import DEFAULT, Optimizer
from .result import Tuning, TuningState
from .run import Run
from .slsqp import MOST_FOR_SLSQP, Slsqp
from .space import Space, make_box

_logger = logging.getLogger("hybjax")


def tune(
    loss: Callable[[PyTree], ArrayLike | ConstrainedLoss],
    params: PyTree,
    optimizer: Optimizer | None = None,
    *,
    steps: int = 200,
    bounds: tuple[PyTree, PyTree] | None = None,
    tol: float | None = None,
    progress: bool | Report | None = None,
    frozen: Callable[[PyTree], Any] | PyTree[bool] = None,
) -> Tuning:
    """Minimises `loss(params)` by gradient descent. Host-side: the loss is compiled once.

    A trial fails if the loss or its gradient is not finite, or if the loss raises an error as
    it runs, as `simulate` and `periodic_orbit` do by default. The step is then taken back and
    shortened, and counted in `setbacks`. A keyboard interrupt returns what has been reached.

    Args:
        loss: `params -> scalar`, or `params -> hj.subject_to(scalar, ...)` to state constraints.
            It has to be pure, as for `jax.jit`.
        params: any pytree or equinox module. Its floats and floating-point arrays are tuned
            and its other leaves stay as they are. So do the settings of a library's modules,
            such as the `p` of an `eqx.nn.Dropout`. An integer that looks like a parameter, and is
            not `frozen`, is named in a logged warning. Or the `state` of an earlier run, to go on
            with that run's `optimizer`, `bounds` and `frozen` unless they are given.
        optimizer: any optax optimiser. The default is L-BFGS with a line search, which has no
            learning rate and suits a smooth loss. With constraints the default is SLSQP, and an
            optax optimiser descends an augmented Lagrangian.
        steps: the most steps to take. A line search may evaluate the loss several times a step.
        bounds: `(lower, upper)`. Each is None, a number or a pytree like `params`, in which a
            number or None may stand for a subtree. The loss is never evaluated outside them,
            and a start outside is moved onto them.
        tol: stop once no element of the gradient exceeds this in size, apart from those held
            by a bound. A line search also stops when no step lowers the loss. With constraints
            it is the gradient of the Lagrangian, and they have to hold as well.
        progress: whether to show a bar; by default, on a terminal. Or a function
            `(step, loss)`, called after each step.
        frozen: the parts of `params` that are not to be tuned. A function that picks them, such
            as `lambda p: (p.mass, p.net.layers[0])`, or a pytree like `params` of Booleans, in
            which one may stand for a subtree.

    Returns:
        A `Tuning`: the best `params` seen, their `loss` and `violation`, the history `losses`
        and a `status`.

    Example:
        ```python
        import hybjax as hj

        ball = hj.models.bouncing_ball()

        def loss(e):  # Which restitution makes the first bounce half as high as the drop?
            args = ball.args._replace(e=e)
            apex = hj.poincare(ball.atlas, ball.section, 0.0, ball.y0, args).y[0, 0]
            return (apex - ball.y0[0] / 2) ** 2

        run = hj.tune(loss, 0.9, bounds=(0.1, 1.0))
        print(f"{run.params:.4f}")  # 0.7071
        ```
    """
    _check(loss, optimizer, steps, tol, progress)
    earlier = params.state if isinstance(params, Tuning) else params
    if isinstance(earlier, TuningState):
        run = _resume(loss, earlier, optimizer, bounds, frozen)
    else:
        run = _begin(loss, params, DEFAULT if optimizer is None else optimizer, bounds, frozen)
        _warn_of_integers(params, run.frozen)
    return minimise(run, _first_method(run, tol), steps, tol, progress)


def _check(loss: Any, optimizer: Any, steps: Any, tol: Any, progress: Any) -> None:
    if not callable(loss):
        raise TypeError(f"`loss` must be a function of the parameters, not {type(loss).__name__}.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"`optimizer` must be an optax optimiser such as optax.adam(0.01), not {optimizer!r}."
        )
    if not isinstance(steps, numbers.Integral) or steps < 0:
        raise ValueError(f"`steps` must be a whole number, zero or more, not {steps!r}.")
    if tol is not None and not tol >= 0:
        raise ValueError(f"`tol` must be zero or more, not {tol!r}.")
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise TypeError(f"`progress` must be a bool or a function (step, loss), not {progress!r}.")


def _warn_of_integers(params: PyTree, frozen: PyTree[bool]) -> None:
    """It is logged, as `warnings.warn` would stop a program that treats warnings as errors."""
    places = stray_integers(params, frozen)
    if places:
        _logger.warning(
            "hj.tune leaves integers as they are: %s. To tune one, write 40.0 and not 40. To keep "
            "it without this warning, mark it as `frozen`.",
            ", ".join(places),
        )


def _first_method(run: Run, tol: float | None) -> Method:
    if not run.is_constrained:
        return Descent(run, tol)
    if run.optimizer == DEFAULT and run.start.x.size <= MOST_FOR_SLSQP:
        return Slsqp(run, tol)
    return MethodOfMultipliers(run, tol)


def _begin(loss: Callable, params: PyTree, optimizer: Optimizer, bounds: Any, frozen: Any) -> Run:
    frozen = frozen_mask(frozen, params)
    space = Space(params, frozen)
    box = make_box(bounds, space)
    objective = Objective(loss, space)
    start = objective.start(box.clip(space.vector()))
    return Run(objective, start, optimizer, box, bounds, frozen)


def _resume(
    loss: Callable, earlier: TuningState, optimizer: Optimizer | None, bounds: Any, frozen: Any
) -> Run:
    optimizer = earlier.optimizer if optimizer is None else optimizer
    if optimizer is None:
        raise ValueError(
            "This state was pickled, and its optax optimiser could not be stored with it. Pass "
            "the same `optimizer` again, and it goes on from its saved state."
        )
    bounds = earlier.bounds if bounds is None else bounds
    frozen = earlier.frozen if frozen is None else frozen
    run = _begin(loss, earlier.params, optimizer, bounds, frozen)
    run.inherit(earlier)
    return run
