"""`minimize`, the main entry point."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from ..driver.run import drive
from ..execution import Workers
from ..methods.registry import build_method
from ..problem import define_problem
from ..problem.outputs import DEFAULT_CONFIDENCE
from ..problem.statistics import Statistic
from ..results.result import Result
from ..runs.settings import run_settings
from .keywords import checks_keywords


@checks_keywords("minimize")
def minimize(
    fun: Callable[..., Any] | None,
    x0: ArrayLike,
    *,
    grad: Callable[..., Any] | bool | None = None,
    args: Any = (),
    objective: Statistic | str | None = None,
    constraints: Any = (),
    confidence: float = DEFAULT_CONFIDENCE,
    bounds: Any = None,
    integrality: ArrayLike | None = None,
    log_scale: ArrayLike | None = None,
    method: str = "adaptive",
    budget: float = 10_000,
    tol: float | None = None,
    time_limit: float | None = None,
    vectorized: bool = False,
    maximize: bool = False,
    x_scale: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    seed: int | None = None,
    workers: int | Workers | None = None,
    asynchronous: bool = False,
    schedule: Mapping[str, Any] | None = None,
    address: str | None = None,
    timeout: float | None = None,
    on_error: str = "stop",
    retries: int = 2,
    run_dir: str | os.PathLike[str] | None = None,
    resume: bool | str = False,
    callback: Callable[..., Any] | None = None,
    progress: bool | None = None,
    options: Any = None,
) -> Result:
    """Minimize the mean of a noisy simulation, or another statistic of its outputs, under constraints.

    `fun` and `grad` are the *oracles*, and one evaluation of either is a *call*. A run asks for calls in
    *rounds*, and the calls of a round are made in parallel. The result is a local solution;
    `minimize_multistart` tries several starts.

    Args:
        fun: `fun(x, rng)` runs one replication at the point `x`, and returns a number. It must take all its
            random numbers from `rng`, a `numpy.random.Generator`. A `Program` or a `Factory` may take the
            function's place. May be None if `grad` is given.
        x0: The starting point, with one number for each of the n variables. It is moved inside the bounds,
            and need not satisfy the constraints.
        grad: `grad(x, rng)` returns one noisy gradient, of shape `(n,)`. True means that `fun` returns
            `(value, gradient)`, which counts as one call. With None, the run uses values alone.
        args: A tuple of further arguments that `fun` and `grad` get after `rng`.
        objective: The statistic to minimize, such as `Mean("cost")`. `fun` then returns a dict of named
            outputs, each a number, a boolean or a one-dimensional array. `grad` returns a dict with the
            gradient of each output that a statistic uses. A name alone is short for its `Mean`. Leave it out
            if `fun` returns one number.
        constraints: A constraint, or a list of them. An exact constraint is SciPy's `LinearConstraint` or
            `NonlinearConstraint`, or a dict as for SLSQP; its calls are not counted. A noisy constraint is a
            statistic with a limit, such as `Mean("wait") <= 15`, and needs `objective`.
        confidence: The probability with which all the noisy inequalities are to hold at the solution, at
            least 0.5 and below 1. A higher one keeps the solution further inside their limits, and 0.5 asks
            for no margin.
        bounds: SciPy's `Bounds`, or a `(low, high)` pair for each variable, with None for no limit. No call
            is made outside them.
        integrality: A flag for each variable, or one for all. True marks a variable that takes whole values
            only. If any does, the run uses values alone.
        log_scale: A flag for each variable, or one for all. True marks a positive variable that ranges over
            orders of magnitude, and is searched in its logarithm. Your functions and the result keep your
            units.
        method: `"adaptive"`, or `"penalty"` for the penalty method of Wang, Ma and Yuan, which takes only a
            mean under exact equality constraints.
        budget: The most calls of `fun` and `grad` together. A vectorized call counts once for each row.
        tol: Stop early once the samples show that the norm of the Lagrangian's gradient is below this.
        time_limit: The most seconds for the whole run. It plans to end in time with its final estimates made,
            so its result then depends on how fast the calls were.
        vectorized: If True, the oracles take an `(m, n)` array of points, make an independent replication for
            each row, and return an answer for each row.
        maximize: If True, maximize the objective.
        x_scale: The typical size of a change in each variable, or one size for all. Give it where `x0` and
            the bounds don't show it.
        names: A name for each variable, for summaries, reports and the placeholders of a `Program`.
        seed: A whole number that fixes every random draw, whatever the number of workers. With None, one is
            drawn and reported as `Result.seed`.
        workers: The number of worker processes, which Ray runs, or a `Workers`. None starts one for each free
            CPU. 0 makes the calls in this process, without Ray.
        asynchronous: If True, no round waits for its slowest call: a free worker gets a call at once, and the
            method goes on with the answers that are in. The result then depends on timing.
        schedule: The `Result.schedule` of such a run, to repeat it bit for bit on any number of workers. It
            implies `asynchronous`, and supplies the seed and the effect of any time limit.
        address: The address of a running Ray cluster, such as `"head:6379"` or `"auto"`. With None, the run
            uses the Ray that this process is connected to, else the one in `RAY_ADDRESS`, else a private one
            on this machine.
        timeout: The most seconds for one call. A call that takes longer is killed and tried again.
        on_error: What to do when a call raises an exception, or returns NaN or infinity. `"stop"` raises
            `OracleError`. `"retry"` repeats the call with the same random numbers. `"shorten"` takes the
            point to be outside the simulator's domain, and tries a shorter step.
        retries: How often one call is repeated under `"retry"`, or after a timeout or its worker's death. A
            death is allowed at least two repeats.
        run_dir: A new or empty folder for the run's checkpoints and result.
        resume: If True, continue the run in `run_dir`, or start one if it has none. The problem and the seed
            must be the same, and `budget` may be larger. `"changed-oracle"` also accepts an oracle whose
            answers have changed.
        callback: `callback(progress)` is called with a `Progress` after each step. It stops the run by
            returning True or raising `StopIteration`.
        progress: Whether to show progress on standard error. None shows it only on a terminal.
        options: The method's settings: `AdaptiveOptions` or `PenaltyOptions`, or a dict of their fields.

    Returns:
        The solution with its standard errors, and how the run ended. Check `success` first.

    Raises:
        InputError: An argument is wrong, or an oracle's answer has the wrong type or shape.
        OracleError: A call failed, or a constraint raised an exception.
        ClusterError: Ray can't be reached, or can't provide the workers.
        RunFolderError: `run_dir` can't be used.
        KeyboardInterrupt: Ctrl-C was pressed. The run is saved first if it has a `run_dir`, and the
            exception's `result` holds the point that it had reached.
        SystemExit: SIGTERM arrived, and was handled in the same way.
    """
    problem = define_problem(
        fun,
        x0,
        grad=grad,
        constraints=constraints,
        bounds=bounds,
        vectorized=vectorized,
        maximize=maximize,
        x_scale=x_scale,
        names=names,
        objective=objective,
        confidence=confidence,
        integrality=integrality,
        log_scale=log_scale,
    )
    settings = run_settings(
        budget=budget,
        tol=tol,
        time_limit=time_limit,
        args=args,
        seed=seed,
        workers=workers,
        asynchronous=asynchronous,
        schedule=schedule,
        address=address,
        timeout=timeout,
        on_error=on_error,
        retries=retries,
        run_dir=run_dir,
        resume=resume,
        callback=callback,
        progress=progress,
    )
    return drive(problem, build_method(method, problem, settings.budget, settings.tol, options), settings)
