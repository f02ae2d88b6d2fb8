"""What `distributed-sa check` finds out."""

from collections.abc import Iterator, Sequence

import cloudpickle
import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import InputError
from ..execution.shipping import pack
from ..problem import Problem
from ..problem.signatures import FOR_NOISY_CONSTRAINTS
from ..problem.statistics import Probability, describe_limits
from ..problem.variables import variable_name
from ..results.summary import counted, is_exact
from ..sampling.influence import estimate, standard_error
from ..sampling.outputs import in_words
from .check_result import CheckResult, Verdict
from .derivatives import check_gradient, check_jacobians
from .programs import check_formats, check_readings
from .trial_calls import OracleName, Outputs, TrialCalls, noise_in

_MOST_ENTRIES = 4


def check(trial: TrialCalls, labels: Sequence[str]) -> Iterator[CheckResult]:
    """Yield findings as they are made. `labels` names each constraint object. A failed call raises."""
    problem, rng = trial.problem, np.random.default_rng(trial.seed)
    yield CheckResult("problem", Verdict.OK, _describe_problem(problem))
    exact = [labels[place] for place in problem.constraints.places]
    yield from _check_precision(problem, exact)
    yield from check_jacobians(problem, exact, rng)
    yield from check_formats(problem)
    for oracle in trial.oracles:
        yield from _check_oracle(trial, oracle)
        yield from check_readings(problem, oracle)
    if len(trial.oracles) == 2:
        yield check_gradient(trial, trial.mean_seconds("fun"), rng)


def _describe_problem(problem: Problem) -> str:
    counts = {"exact constraint": len(problem.constraints), "noisy constraint": len(problem.noisy)}
    limits = " and ".join(counted(count, kind) for kind, count in counts.items() if count)
    size = f"{counted(problem.x0.size, 'variable')}, {limits or 'no constraints'}"
    if not len(problem.constraints):
        return size
    if violation := problem.constraints.violation(problem.x0):
        return f"{size}; the start has a violation of {violation:.3g}, which is allowed"
    return f"{size}; the start is feasible" + ", as far as exact constraints go" * bool(problem.noisy)


def check_start(problem: Problem, given: ArrayLike) -> Iterator[CheckResult]:
    """Warn of the first few variables whose start a run would round, or move within the bounds."""
    start = np.atleast_1d(given)
    for at in np.flatnonzero(start != problem.x0)[:_MOST_ENTRIES]:
        fault = "outside its bounds" if not problem.integers[at] or start[at] % 1 == 0 else "not whole"
        text = f"is {start[at]:g}, {fault}, so a run starts at {problem.x0[at]:g}"
        yield CheckResult("start", Verdict.WARNING, f"{variable_name(problem.names, int(at))} {text}")


def check_shipping(problem: Problem) -> Iterator[CheckResult]:
    """Find out, before a wait in a queue, whether the oracles can be sent to workers."""
    try:
        pack(problem.oracle, cloudpickle)
    except InputError as error:
        yield CheckResult("workers", Verdict.WRONG, str(error))


def _check_precision(problem: Problem, labels: Sequence[str]) -> Iterator[CheckResult]:
    constraints = problem.constraints
    tolerances, noisy = map(constraints.split, (constraints.tolerances(problem.x0), constraints.noisy))
    for index, tolerance in enumerate(tolerances):
        topic = f"precision of {labels[index]}"
        if noisy[index].any():
            text = f"it is noisy, so a run that ends at its limit can't succeed. {FOR_NOISY_CONSTRAINTS}"
            yield CheckResult(topic, Verdict.WARNING, text)
        elif tolerance.any():
            text = f"known to within {tolerance.max():.1g} at the start, which the run allows for"
            yield CheckResult(topic, Verdict.OK, text)


def _varies(samples: Array) -> bool:
    """Tell whether the samples differ. An output that is not in use may hold NaN."""
    return not np.array_equal(samples[1:], samples[:-1], equal_nan=True)


def _check_oracle(trial: TrialCalls, oracle: OracleName) -> Iterator[CheckResult]:
    x0 = trial.problem.x0
    answers = trial.in_use(outputs := trial.replicate(oracle, trial.seconds / 4))
    mean, noise = answers.mean(axis=0), noise_in(answers)
    if oracle == "fun":
        shape, level = "one finite number", f"mean {mean[0]:.6g}, standard deviation {noise:.3g}"
    else:
        shape = f"{x0.size:,} finite numbers"
        level = f"norm of the mean {np.linalg.norm(mean):.3g}, of the noise {noise:.3g}"
    if trial.problem.objective is not None and oracle == "fun":
        shape = "; ".join(f"{name!r} is {in_words(each.shape[1:])}" for name, each in outputs.items())
        level = f"norm {noise:.3g} over the outputs in use"
    elif trial.problem.objective is not None:
        shape = f"gradients of {', '.join(map(repr, outputs))}"
    yield CheckResult(f"shape of {oracle}", Verdict.OK, shape)
    if oracle == "fun":
        yield from _check_statistics(trial.problem, outputs)

    topic = f"noise of {oracle}"
    noisy = [repr(name) for name, each in outputs.items() if _varies(each)] if noise == 0 else []
    if noisy:
        text = f"none in the outputs in use, in {len(answers)} samples at the start, but some in "
        yield CheckResult(topic, Verdict.OK, text + ", ".join(noisy))
    elif noise == 0:
        advice = "If there should be, draw it from rng (a program: from {{seed}}), not from a fixed seed"
        yield CheckResult(topic, Verdict.WARNING, f"none in {len(answers)} samples at the start. {advice}")
    elif trial.problem.oracle.vectorized and _rows_alike(trial, oracle, noise, answers):
        yield CheckResult(topic, Verdict.WRONG, "all rows of one call share a draw, but each needs its own")
    else:
        yield CheckResult(topic, Verdict.OK, f"{level} at the start, from {len(answers)} samples")

    # One repeat could match by luck where the answers take few values, as 0 and 1 do.
    repeats = 1 if len(np.unique(answers, axis=0)) == len(answers) else len(answers)
    again = (trial.in_use(trial.answer(oracle, x0, sample))[0] for sample in range(repeats))
    if all(map(np.array_equal, again, answers)):
        yield CheckResult(f"seeds of {oracle}", Verdict.OK, "the same seed gives the same answer")
    else:
        yield CheckResult(
            f"seeds of {oracle}",
            Verdict.WARNING,
            "the same seed gave another answer. Take all randomness from rng (a program: from {{seed}}), or "
            "the run can't be repeated and needs far more calls",
        )


def _check_statistics(problem: Problem, outputs: Outputs) -> Iterator[CheckResult]:
    """Estimate each statistic at the start, which also tries the function of an `OfMeans`."""
    limits = ["", *(f"; the limit is {describe_limits(each.lower, each.upper)}" for each in problem.noisy)]
    for statistic, limit in zip(problem.statistics, limits, strict=False):
        rows, influence = estimate(statistic, problem.x0, outputs)
        shown = zip(rows[:_MOST_ENTRIES], standard_error(influence), strict=False)
        text = ", ".join(
            f"{row:.4g}" + f" ± {error:.2g}" * (not is_exact(row, error)) for row, error in shown
        ) + ", ..." * (rows.size > _MOST_ENTRIES)
        if isinstance(statistic, Probability) and rows[0] in (0, 1):
            text = f"the event happened in {'all' if rows[0] else 'none'} of {len(influence)} samples"
        verdict = Verdict.OK if np.isfinite(rows).all() else Verdict.WARNING
        yield CheckResult(str(statistic), verdict, f"{text} at the start{limit}")


def _rows_alike(trial: TrialCalls, oracle: OracleName, noise: float, answers: Array) -> bool:
    """Tell whether one call's rows agree, though separate calls never do."""
    within = noise_in(trial.in_use(trial.draw(oracle, trial.problem.x0, 0, 32)))
    return len(np.unique(answers, axis=0)) == len(answers) > 4 and within < 1e-9 * noise
