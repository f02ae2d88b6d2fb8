"""`minimize`, the front door."""

import os
from collections.abc import Callable, Sequence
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
    objective: Statistic | None = None,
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
    """Minimize E[F(x, ξ)], or a statistic of named outputs, under constraints, from values or gradients.

    Args:
        fun: `fun(x, rng) -> float`, one replication of F. It takes all its randomness from `rng`, a
            `numpy.random.Generator`. May be None when `grad` is given.
        x0: The start. It is moved inside the bounds, and need not satisfy the constraints.
        grad: `grad(x, rng) -> (n,)`, one noisy gradient. Without it the run uses values alone.
            True: `fun` returns (value, gradient) from one simulation, which counts once, in `nfev`.
        args: A tuple of further arguments of `fun` and `grad`, after `rng`.
        objective: A statistic such as `Mean("cost")`. `fun` then returns a dict of numbers, booleans or
            one-dimensional arrays, and `grad` a dict of the gradients of those that statistics use.
        constraints: SciPy's `NonlinearConstraint`, `LinearConstraint` or SLSQP-style dict, which are exact; a
            statistic with a limit, such as `Mean("wait") <= 15`; or a list of them.
        confidence: That all the noisy inequalities hold at the answer. 0.5 asks for no margin.
        bounds: SciPy's `Bounds`, or (low, high) pairs with None for no limit. No oracle call leaves them.
        integrality: True for each variable that takes whole values only, or one flag for all.
        log_scale: The same for positive variables that are to be searched in their logarithm.
        method: "adaptive", or "penalty" for the algorithms of Wang, Ma and Yuan as written.
        budget: The most oracle calls, `nfev + njev`.
        tol: Stop early once the norm of the Lagrangian's gradient is below this with confidence.
        time_limit: Seconds. The run plans to end within them, with its closing estimates made. Its result
            then depends on how fast the calls were.
        vectorized: The oracles take an (m, n) array, draw one independent ξ a row and answer for each row.
        maximize: Maximize instead.
        x_scale: The typical size of a change in each variable, where x0 and the bounds don't tell it.
        names: A name for each variable, used in summaries and reports.
        seed: Fixes every draw, whatever the number of workers. None draws one and reports it.
        workers: The number of Ray actors, or `Workers`. None: one a free CPU. 0: this process, without Ray.
        address: A running cluster. None: the caller's Ray, else RAY_ADDRESS, else a private local one.
        timeout: Seconds for one oracle call, after which it is killed and tried again.
        on_error: What follows an exception or a NaN: "stop", "retry" the same sample, or "shorten" the step.
        retries: Further tries of one call, under "retry" or after a timeout or a worker's death.
        run_dir: A new folder for checkpoints and the result.
        resume: Go on with the run in `run_dir`, if any. "changed-oracle" also accepts changed answers.
        callback: Called after each step with a `Progress`. Return True or raise StopIteration to stop.
        progress: Show progress on standard error. None: only on a terminal.
        options: `AdaptiveOptions` or `PenaltyOptions`, or a dict of their fields.

    Raises:
        InputError: An argument is wrong.
        OracleError: An oracle or a constraint failed.
        ClusterError: Ray can't be reached or can't provide the workers.
        RunFolderError: The run folder can't be used.
        KeyboardInterrupt, SystemExit: Ctrl-C or SIGTERM, once the run is saved. `.result` holds its point.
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
