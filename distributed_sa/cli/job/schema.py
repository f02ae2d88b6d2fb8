"""The tables and keys of a job file. Limits on values are left to the library, which checks them anyway."""

import re
import reprlib
from typing import Annotated, Any, Self

from packaging.requirements import InvalidRequirement, Requirement
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ByteSize,
    ConfigDict,
    Discriminator,
    Field,
    PlainValidator,
    Tag,
    TypeAdapter,
    field_validator,
    model_validator,
)

from ...api.keywords import DISPLAYS, HESSIANS, LIMITS, NO_HESSIAN, TOLERANCES
from ...errors import did_you_mean
from ...validation import is_number

FORMAT = 1
MAX_VARIABLES = 10_000_000


def _is_vector(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(map(is_number, value))


def _are_numbers(value: Any) -> bool:
    return is_number(value) or _is_vector(value)


def _numbers(value: Any) -> Any:
    if _are_numbers(value):
        return value
    raise ValueError(f"must be a number or a list of numbers; got {value!r}.")


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _bytes(value: Any) -> Any:
    if not isinstance(value, str):
        return _whole(value)
    try:
        # Pydantic would read "1,5 GB" as one byte.
        plain = re.fullmatch(r"(?i)[\d.]+ *([kmgt]i?)?b", value.strip())
        return int(TypeAdapter(ByteSize).validate_python(plain and plain[0]))
    except ValueError:
        raise ValueError(f'must be bytes, or a size such as "2 GB"; got {value!r}.') from None


def _reference(value: str) -> str:
    if not re.fullmatch(r".+:[\w.]+", value):
        raise ValueError(f"must name a file or module and a function, as 'model.py:cost'; got {value!r}.")
    return value


def _requirement(value: str) -> str:
    try:
        Requirement(value)
    except InvalidRequirement:
        raise ValueError(f"must be a requirement such as 'simpy>=4'; got {value!r}.") from None
    return value


def _command(value: Any) -> Any:
    if not isinstance(value, list) or not value:
        raise ValueError(
            f'must be a list such as ["./simulate", "-n", "5"], as no shell splits it; got {value!r}.'
        )
    return [str(each) if is_number(each) else each for each in value]


def _starts(value: Any) -> Any:
    if is_number(value) and isinstance(count := _whole(value), int) and count >= 1:
        return count
    if not isinstance(value, list) or not value:
        raise ValueError(f"must be a whole number from 1 up, or a list of starts; got {reprlib.repr(value)}.")
    for start in value:
        if not (all(map(_are_numbers, start.values())) if isinstance(start, dict) else _is_vector(start)):
            raise ValueError(
                "must give each start as a table of numbers, as [{ a = 1, b = 2 }], or as a list of all the "
                f"variables, as [[1, 2]]; got {reprlib.repr(start)} for one."
            )
    return value


Numbers = Annotated[float | list[float], PlainValidator(_numbers)]
Whole = Annotated[int, BeforeValidator(_whole)]
Reference = Annotated[str, AfterValidator(_reference)]
Command = Annotated[list[str], BeforeValidator(_command)]


class Table(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        unknown = [key for key in given if key not in cls.model_fields] if isinstance(given, dict) else []
        if unknown:
            raise ValueError(f"has no key {unknown[0]!r}. {_advice(unknown[0], cls)}")
        return given

    def given(self) -> dict[str, Any]:
        """Return the keys that the file sets, so that every default stays the library's."""
        return {key: getattr(self, key) for key in type(self).model_fields if key in self.model_fields_set}


class ProgramTable(Table):
    command: Command
    stdin: str | None = None
    templates: dict[str, str] = {}
    files: list[str] = []
    output: str | None = None
    label: str | None = None
    column: Any = None
    pattern: str | None = None
    row: str | None = None
    decimal: str | None = None
    outputs: Any = None
    dakota: Any = False
    exit_codes: list[Whole] = [0]
    env: dict[str, str] = {}
    seed_bits: Whole | None = None
    max_output_bytes: Whole | None = None


# An empty tag leaves no trace in the location of an error.
Oracle = Annotated[
    Annotated[str, Tag("")] | Annotated[ProgramTable, Tag(" ")],
    Discriminator(lambda value: " " if isinstance(value, dict | ProgramTable) else ""),
]
Gradient = Annotated[
    Annotated[Oracle, Tag("")] | Annotated[bool, Tag(" ")],
    Discriminator(lambda value: " " if isinstance(value, bool) else ""),
]


STATISTICS = {
    "mean": (),
    "probability": ("above", "below"),
    "quantile": ("level",),
    "cvar": ("level",),
    "least_squares": ("target", "weights"),
    "of_means": (),
}
"""The key that names each statistic, and the keys that go with it."""


class StatisticTable(Table):
    mean: str | None = None
    probability: str | None = None
    quantile: str | None = None
    cvar: str | None = None
    least_squares: str | None = None
    of_means: Reference | None = None
    above: float | None = None
    below: float | None = None
    level: float | None = None
    target: Numbers | None = None
    weights: Any = None

    @property
    def kind(self) -> str | None:
        """The key that names the statistic, if there is one."""
        return next((key for key in STATISTICS if key in self.model_fields_set), None)

    @model_validator(mode="after")
    def _one_statistic(self) -> Self:
        kind = self.kind
        for key in StatisticTable.model_fields:
            if key in self.model_fields_set and key not in (kind, *STATISTICS.get(kind or "", ())):
                owners = " or ".join(name for name, keys in STATISTICS.items() if key in keys)
                raise ValueError(
                    f"has {key}, which goes with {owners}."
                    if owners
                    else f"has both {kind} and {key}. Give one."
                )
        for key in {"level", "target"}.intersection(STATISTICS.get(kind or "", ())) - self.model_fields_set:
            raise ValueError(f"needs {key} to go with {kind}.")
        return self


class ObjectiveTable(StatisticTable):
    @model_validator(mode="after")
    def _some_statistic(self) -> Self:
        if self.kind is None:
            raise ValueError(f'needs one of {", ".join(STATISTICS)}, as in {{ mean = "cost" }}.')
        return self


Objective = Annotated[
    ObjectiveTable, BeforeValidator(lambda value: {"mean": value} if isinstance(value, str) else value)
]


class ProblemTable(Table):
    fun: Oracle | None = None
    grad: Gradient | None = None
    factory: Reference | None = None
    setup: Reference | None = None
    build: Command | None = None
    vectorized: bool | None = None
    maximize: bool | None = None
    objective: Objective | None = None
    confidence: float | None = None


class VariableTable(Table):
    start: Numbers
    lower: Numbers = float("-inf")
    upper: Numbers = float("inf")
    scale: Numbers | None = None
    integer: bool = False
    log: bool = False
    size: Annotated[Whole, Field(ge=1, le=MAX_VARIABLES)] | None = None

    @model_validator(mode="after")
    def _one_length(self) -> Self:
        lengths = {len(value) for value in self.given().values() if isinstance(value, list)}
        if len(lengths | ({self.size} if self.size else set())) > 1:
            raise ValueError("has lists of different lengths, or a size that differs from them.")
        return self

    @property
    def length(self) -> int | None:
        """The number of entries of a vector; None for a single variable."""
        return next((len(value) for value in self.given().values() if isinstance(value, list)), self.size)


class ConstraintTable(StatisticTable):
    name: str | None = None
    fun: Reference | None = None
    jac: Reference | None = None
    coefficients: dict[str, Numbers] | None = None
    equals: Numbers | None = None
    lower: Numbers | None = None
    upper: Numbers | None = None
    keep_feasible: bool = False

    @property
    def limits(self) -> tuple[Any, Any]:
        """The lower and the upper limit, infinite where there is none."""
        low, high = (self.lower, self.upper) if self.equals is None else (self.equals, self.equals)
        return float("-inf") if low is None else low, float("inf") if high is None else high

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if sum(map(bool, (self.fun, self.coefficients, self.kind))) != 1 or (self.jac and not self.fun):
            raise ValueError(
                "needs either fun (with jac, if there is one) or coefficients, or else a statistic such as "
                'mean = "wait".'
            )
        if self.kind and self.keep_feasible:
            raise ValueError("limits a statistic, which can't be kept feasible. Remove keep_feasible.")
        if (self.equals is None) == (self.lower is None and self.upper is None):
            raise ValueError("needs either equals, or one or both of lower and upper.")
        if self.coefficients and any(
            isinstance(limit, list) for limit in (self.equals, self.lower, self.upper)
        ):
            raise ValueError("is one linear row, so each of its limits must be a single number.")
        return self


class RunTable(Table):
    method: str | None = None
    budget: float | None = None
    tol: float | None = None
    time_limit: float | None = None
    seed: Whole | None = None
    asynchronous: bool | None = None
    schedule: str | None = None
    address: str | None = None
    timeout: float | None = None
    on_error: str | None = None
    retries: Whole | None = None
    run_dir: str | None = None
    callback: Reference | None = None
    progress: bool | None = None


class MultistartTable(Table):
    starts: Annotated[int | list[Any], PlainValidator(_starts)] = 1
    repeats: Whole | None = None
    selection_share: float | None = None

    @property
    def count(self) -> int:
        """The number of starts."""
        return len(self.starts) if isinstance(self.starts, list) else self.starts


class WorkersTable(Table):
    count: Whole | None = None
    cpus: float | None = None
    gpus: float | None = None
    memory: Annotated[int, BeforeValidator(_bytes)] | None = None
    resources: dict[str, float] = {}
    minimum: Whole | None = None
    wait: float | None = None


Variable = Annotated[
    VariableTable, BeforeValidator(lambda value: value if isinstance(value, dict) else {"start": value})
]


class JobSpec(Table):
    format: Whole = FORMAT
    requirements: list[Annotated[str, AfterValidator(_requirement)]] = []
    problem: ProblemTable
    parameters: dict[str, Any] = {}
    data: dict[str, str] = {}
    variables: dict[str, Variable] = {}
    constraints: list[ConstraintTable] = []
    run: RunTable = RunTable()
    multistart: MultistartTable | None = None
    workers: WorkersTable = WorkersTable()
    options: dict[str, Any] = {}

    @field_validator("variables")
    @classmethod
    def _few_enough(cls, tables: dict[str, VariableTable]) -> dict[str, VariableTable]:
        if (total := sum(table.length or 1 for table in tables.values())) > MAX_VARIABLES:
            raise ValueError(f"has {total:,} entries in all, past the limit of {MAX_VARIABLES:,}.")
        return tables


_PLACES: dict[type[Table], str] = {
    JobSpec: "at the top of the file, before any table",
    ProblemTable: "under [problem]",
    RunTable: "under [run]",
    MultistartTable: "under [multistart]",
    WorkersTable: "under [workers]",
    ProgramTable: "under [problem.fun] or [problem.grad]",
}
SCIPY_ADVICE = {
    **dict.fromkeys(HESSIANS, NO_HESSIAN),
    **dict.fromkeys(LIMITS, "Under [run], write budget = N, the most oracle calls."),
    **dict.fromkeys(TOLERANCES, "Under [run], write tol, a bound on the gradient's norm, or leave it out."),
    **dict.fromkeys(DISPLAYS, "Under [run], write progress = true."),
}
_SPELLED_OTHERWISE = {
    "jac": 'The gradient of the objective goes under [problem], as grad = "model.py:gradient".',
    "workers": "Write count = N under [workers].",
    **dict.fromkeys(
        ("x0", "bounds", "names", "x_scale"),
        "Under [variables], write name = { start = 1, lower = 0, upper = 5, scale = 1 } for each variable.",
    ),
    "args": "Put the values under [parameters]. Each goes to the functions with an argument of its name.",
    **SCIPY_ADVICE,
    **dict.fromkeys(
        ("integrality", "int", "binary"), "Write integer = true for a variable under [variables]."
    ),
    "log_scale": "Write log = true for a variable under [variables].",
    **dict.fromkeys(("lb", "min", "low"), "Did you mean 'lower'?"),
    **dict.fromkeys(("ub", "max", "high"), "Did you mean 'upper'?"),
}


def _advice(key: str, table: type[Table]) -> str:
    if key in _SPELLED_OTHERWISE:
        return _SPELLED_OTHERWISE[key]
    for other, place in _PLACES.items():
        if key in other.model_fields:
            return f"It belongs {place}."
    return did_you_mean(key, table.model_fields)
