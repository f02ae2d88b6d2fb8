"""`Program`, which runs an external simulator once a call."""

import copy
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import InputError
from ..execution.posix import require_posix
from ..sampling.factory import Callables, Functions, SelfTimed
from ..validation import whole_number
from .answers import Answer, read_answers
from .bundle import digest
from .call import CallFailed, Invocation
from .dakota import PARAMETERS, dakota_from, refuse_blanks
from .inputs import gather, scratch_name
from .output.request import Request, requests_from
from .seeds import program_seed
from .template import Form, Placeholder, braced, entries_of, form_of, parse, positions
from .workspace import Workspace

StrPath = str | os.PathLike[str]
_MOST_KEPT = 100
"""Folders of failed calls that one worker keeps: under on_error='shorten' failures may be routine."""


class Program(SelfTimed):
    """An external simulator, to pass as `fun` or `grad`.

    Each call runs the command once, in a scratch folder of its own and without a shell, and reads the answer
    from what the program prints or writes. It needs a POSIX system, such as Linux or macOS.

    Placeholders in `command`, `stdin`, `env` and the templates are filled for each call. `{{seed}}` is the
    call's seed, `{{x}}` all the variables, `{{x[0]}}` or a name from `names` one variable, and a key of
    `parameters` its value. A format may follow the name, as in `{{radius:10.4f}}`, and `{{x|commas}}` puts
    commas between the entries.

    Args:
        command: The executable and its arguments, as a list. Files in `base_dir` that it names are sent to
            the workers.
        names: A name for each variable. None takes those given to `minimize`.
        stdin: Text for the program's standard input.
        templates: Input files to write for each call, as a dict from the file's name in the scratch folder to
            the path of its template.
        files: Further files and folders that the program reads. They are placed in the scratch folder.
        output: The file in which the program leaves its answer. None reads its standard output.
        label: The answer's name in the output: a word beside it, a JSON key or a column's heading. Without
            `label`, `column` or `pattern`, the answer must end the output.
        column: In place of `label`, the column of a table, by its name or its position from 0.
        pattern: In place of `label`, a regular expression whose groups hold the answer.
        row: What to take from a column's rows or a pattern's matches: `"only"` expects a single one, and
            `"last"`, `"mean"` and `"all"` take what they say.
        decimal: `","` if the program writes decimal commas.
        outputs: Several answers, which a call returns as a dict of named outputs. Give a list of their
            labels, or a dict from each name to its label or to a dict with any of `label`, `column`,
            `pattern`, `row`, `decimal`, `output` and `size`, the number of entries.
        dakota: True if the program is an analysis driver that reads Dakota's parameters file and writes its
            results file. `"aprepro"` selects that format of the parameters file.
        exit_codes: The exit statuses that mean success.
        gradient: If True, the answer has one number for each variable. A program passed as `grad` is always
            read in this way.
        parameters: Fixed values for further placeholders, by name.
        env: Environment variables to add.
        seed_bits: The size of `{{seed}}`, from 8 to 64 bits. Seeds run from 1 to `2**seed_bits - 2`.
        max_output_bytes: A call fails if its standard output, standard error or output file exceeds this.
        base_dir: The folder that relative paths start from. None is the current folder.
        failed_calls_dir: Where to keep the scratch folders of failed calls. None keeps them in the run's
            `run_dir`, or else among the temporary files.

    Raises:
        InputError: An argument is wrong, or a file that it names is missing.
    """

    def __init__(
        self,
        command: Sequence[StrPath],
        *,
        names: Sequence[str] | None = None,
        stdin: str | None = None,
        templates: Mapping[str, StrPath] | None = None,
        files: Sequence[StrPath] = (),
        output: str | None = None,
        label: str | None = None,
        column: str | int | None = None,
        pattern: str | None = None,
        row: str | None = None,
        decimal: str | None = None,
        outputs: Sequence[str] | Mapping[str, str | Mapping[str, Any]] | None = None,
        dakota: bool | str = False,
        exit_codes: Sequence[int] = (0,),
        gradient: bool = False,
        parameters: Mapping[str, Any] | None = None,
        env: Mapping[str, str] | None = None,
        seed_bits: int = 31,
        max_output_bytes: int = 16 * 2**20,
        base_dir: StrPath | None = None,
        failed_calls_dir: StrPath | None = None,
    ) -> None:
        require_posix("An external program", "call it from a Python function with subprocess")
        arguments = _strings("command", command)
        if not arguments:
            raise InputError("command is empty. Give the executable and its arguments.")
        if stdin is not None and not (isinstance(stdin, str) and stdin.strip()):
            raise InputError(f"stdin must be text or None; got {stdin!r}.")
        reading = {"label": label, "column": column, "pattern": pattern, "row": row, "decimal": decimal}
        self._requests = requests_from(reading | {"output": output}, outputs)
        output = None if output is None else scratch_name("output", output)
        self._dakota = dakota_from(dakota, self._requests, output)
        self._outputs = {each.output for each in self._requests.values() if each.output is not None}
        if self._dakota is not None:
            self._outputs.add(self._dakota.results)
        self._inputs = gather(
            _folder("base_dir", base_dir) or Path.cwd(),
            arguments if self._dakota is None else [*arguments, PARAMETERS, self._dakota.results],
            _strings("files", files),
            _texts("templates", templates),
            self._outputs if self._dakota is None else {*self._outputs, PARAMETERS},
        )
        self._exit_codes = _exit_codes(exit_codes)
        self._names = None if names is None else _strings("names", names)
        # A last line without its newline is lost on Fortran and on a shell's `read`.
        self._stdin = "" if stdin is None else stdin.removesuffix("\n") + "\n"
        self._env = _texts("env", env)
        self._gradient = gradient
        self._seed_bits = whole_number("seed_bits", seed_bits, 8)
        if self._seed_bits > 64:
            raise InputError(f"seed_bits can be at most 64; got {seed_bits}.")
        self._limit = whole_number("max_output_bytes", max_output_bytes, 1)
        self._failed_calls_dir = _folder("failed_calls_dir", failed_calls_dir)
        self._timeout: float | None = None
        self._workspace: Workspace | None = None
        self._kept = 0
        self._whole: list[int] = []
        self._accounts: dict[str | None, str] = {}

        self._braced = self._find_braced(arguments)
        self._fixed = {name: entries_of(value) for name, value in _mapping("parameters", parameters).items()}
        self._refuse_two_meanings()
        self._placeholders = self._check_formats()
        self._forms: dict[int, Form] = {}
        if self._names is not None:
            self._form(len(self._names))

        used = [
            (name, Placeholder(name).words(self._fixed[name]))
            for name in sorted(self._placeholders & {*self._fixed})
        ]
        settings = (self._names, self._stdin, self._env, output, label, gradient, self._seed_bits, used)
        identity: tuple[Any, ...] = (arguments, settings, self._inputs.templates, digest(self._inputs.bundle))
        # Further settings count only where they are used, so that stored runs still know their programs.
        if self._requests != {None: Request(output, label, size=1)} or dakota or self._exit_codes != [0]:
            asked = [(name, _given(request)) for name, request in self._requests.items()]
            identity += (asked, dakota, self._exit_codes)
        self.fingerprint = sha256(ascii(identity).encode()).hexdigest()
        """A hash of the command and the files that travel, by which a resumed run knows its program."""

    def __call__(self, x: ArrayLike, rng: Generator) -> Answer | dict[str, Answer]:
        """Run the program at x, with a seed taken from `rng`."""
        point = np.asarray(x, dtype=float)
        if point.ndim != 1:
            raise InputError(
                f"A Program runs one point at a time, so it can't be vectorized; got {point.shape}."
            )
        form, entries, seed = self._form(point.size), point.tolist(), program_seed(rng, self._seed_bits)
        for at in self._whole:
            entries[at] = int(entries[at]) if entries[at].is_integer() else entries[at]
        values = {name: [entries[at] for at in where] for name, where in form.entries.items()}
        values |= self._fixed | {"seed": [seed]}
        fill = partial(form.fill, values=values)
        for problem in filter(None, (each.problem(values[each.name]) for each in form.placeholders.values())):
            raise CallFailed(f"The program was not run: {problem}. Change the format, or the bounds.")
        workspace = self._workspace = self._workspace or Workspace(self._inputs.bundle)
        call = Invocation(
            workspace, form.fill_arguments(self._inputs.command, values), self._outputs, self._limit
        )
        try:
            env = {name: fill(text) for name, text in self._env.items()}
            if self._dakota is not None:
                env = self._dakota.environment() | env
                text = self._dakota.parameters(self._names, entries, self._gradient, seed)
                (call.folder / PARAMETERS).write_text(text, "utf-8")
            self._inputs.lay_out(call.folder, workspace.files, fill)
            call.run(fill(self._stdin), env, self._timeout, self._exit_codes)
            variables = point.size if self._gradient else None
            found = dict(read_answers(self._requests, call.content, variables, self._dakota))
        except (CallFailed, TimeoutError) as error:
            raise type(error)(self._describe(call, str(error))) from None
        finally:
            shutil.rmtree(call.folder, ignore_errors=True)
        # Updated in place, so that a copy with a timeout reports to the program that it was made from.
        self._accounts.update({name: each.account for name, each in found.items()})
        if None in found:
            return found[None].answer
        return {name: each.answer for name, each in found.items() if name is not None}

    def close(self) -> None:
        """Remove the scratch space, and kill whatever the calls left running. A later call starts afresh."""
        if self._workspace is not None:
            self._workspace.close()
            self._workspace = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_workspace": None, "_kept": 0}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_requests" not in state:
            # Pickled by the first release, whose programs had one answer and no formats.
            output, label = vars(self).pop("_output"), vars(self).pop("_label")
            self._requests = {None: Request(output, label, size=1)}
            self._outputs = set() if output is None else {output}
            self._dakota, self._exit_codes = None, [0]
            self._whole, self._accounts, self._forms = [], {}, {}
            self._braced = self._find_braced(self._inputs.command)

    def __repr__(self) -> str:
        return f"Program({list(self._inputs.command)!r})"

    def _with_timeout(self, seconds: float) -> Self:
        timed = copy.copy(self)
        timed._timeout = seconds
        return timed

    def _in_run(
        self,
        size: int,
        names: Sequence[str] | None,
        gradient: bool,
        failed: Path | None,
        whole: ArrayLike | None = None,
    ) -> Self:
        """Return a copy that takes from the run what it was not told, and check it before workers start."""
        bound = copy.copy(self)
        bound._gradient, bound._forms = self._gradient or gradient, {}
        bound._failed_calls_dir = self._failed_calls_dir or failed
        if whole is not None:
            bound._whole = np.flatnonzero(np.broadcast_to(whole, size)).tolist()
        if self._names is None and names is not None and self._needs(names):
            bound._names = list(names)
            bound._refuse_two_meanings()
        bound._form(size)
        return bound

    def _input_spacing(self, x: Array, names: Sequence[str] | None) -> Array:
        """Return, for each variable, the step to which a format rounds it near x; 0 where none does."""
        spacing = np.zeros(x.size)
        for placeholder, at in _formatted(self, x.size, names):
            spacing[at] = max(spacing[at], placeholder.spacing(x[at]))
        return spacing

    def _needs(self, names: Sequence[str]) -> bool:
        """Tell whether the program is incomplete without the run's names."""
        try:
            text = self._braced - self._form(len(names)).placeholders.keys()
        except InputError:
            return True
        return self._dakota is not None or any(parse(body, positions(names)) for body in text)

    def _find_braced(self, arguments: Sequence[str]) -> set[str]:
        templates = [text for text, _ in self._inputs.templates.values()]
        return braced([*arguments, self._stdin, *self._env.values(), *templates])

    def _check_formats(self) -> set[str]:
        """Refuse a format that a parameter or the largest seed doesn't fit, and return the names in use."""
        values = self._fixed | {"seed": [2**self._seed_bits - 2]}
        known = {*values, *positions(self._names or ())}
        parsed = [each for body in sorted(self._braced) if (each := parse(body, known))]
        for each in parsed:
            if problem := each.problem(values.get(each.name, [])):
                raise InputError(
                    f"{problem}. Change the format{', or lower seed_bits' * (each.name == 'seed')}."
                )
        return {each.name for each in parsed}

    def _refuse_two_meanings(self) -> None:
        taken = ["seed", *(self._names or ()), *self._fixed]
        if len(set(taken)) < len(taken):
            name = next(name for name in taken if taken.count(name) > 1)
            raise InputError(f"{{{{{name}}}}} would have two meanings. Rename the variable or the parameter.")

    def _form(self, size: int) -> Form:
        if size not in self._forms:
            if self._dakota is not None:
                refuse_blanks(self._names or ())
            covers = self._dakota is None or PARAMETERS in self._inputs.templates
            self._forms[size] = form_of(self._braced, self._names, size, ["seed", *self._fixed], covers)
        return self._forms[size]

    def _describe(self, call: Invocation, problem: str) -> str:
        self._kept += 1
        stop = "" if problem.endswith("?") else "."
        account = f"The program {problem}{stop}\n{call.transcript()}"
        if self._kept > _MOST_KEPT:
            return f"{account}\nIts folder is not kept, as this worker has kept {_MOST_KEPT} already."
        return f"{account}\n{call.keep(self._failed_calls_dir)}"


def fit_to_run(
    oracle: Functions,
    size: int,
    names: Sequence[str] | None,
    failed_calls_dir: Path | None,
    whole: ArrayLike | None = None,
) -> Functions:
    """Return the oracle with its programs, if any, told of the problem and the run's folder.

    `whole` has a boolean for each variable, true for those to write without a decimal point.
    """

    def fit(function: Any, gradient: bool) -> Any:
        if not isinstance(function, Program):
            return function
        if oracle.vectorized:
            raise InputError("A Program runs one point at a time. Leave out vectorized=True.")
        return function._in_run(size, names, gradient, failed_calls_dir, whole)

    return Callables(fit(oracle.fun, False), fit(oracle.grad, True), oracle.vectorized)


def placeholders_of(program: Program) -> set[str]:
    """Return the names that a program's command and input use."""
    return program._placeholders


def last_readings(function: Any) -> dict[str | None, str]:
    """Return each value of a program's last call beside its line; nothing for another oracle."""
    return function._accounts if isinstance(function, Program) else {}


def unwritable_at(function: Any, x: Array, names: Sequence[str] | None) -> Iterator[str]:
    """Yield what is wrong with writing each finite entry of x in an oracle's formats."""
    for placeholder, at in _formatted(function, x.size, names):
        if np.isfinite(x[at]) and (problem := placeholder.problem([float(x[at])])):
            yield problem


def _formatted(function: Any, size: int, names: Sequence[str] | None) -> Iterator[tuple[Placeholder, int]]:
    if isinstance(function, Program):
        form = function._in_run(size, names, False, None)._form(size)
        for each in form.placeholders.values():
            yield from ((each, at) for at in form.entries.get(each.name, ()) if each.format)


def _given(request: Request) -> list[tuple[str, Any]]:
    return sorted((key, value) for key, value in vars(request).items() if value is not None)


def _exit_codes(given: Any) -> list[int]:
    if (
        isinstance(given, list | tuple)
        and given
        and all(type(each) is int and 0 <= each < 256 for each in given)
    ):
        return sorted(set(given))
    raise InputError(f"exit_codes must be a list of numbers from 0 to 255, such as [0, 1]; got {given!r}.")


def _strings(name: str, given: Any) -> list[str]:
    if isinstance(given, list | tuple) and all(isinstance(each, str | os.PathLike) for each in given):
        return [os.fspath(each) for each in given]
    advice = " No shell splits it: give each argument separately." if name == "command" else ""
    raise InputError(f"{name} must be a list of strings; got {given!r}.{advice}")


def _mapping(name: str, given: Any) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{name} must be a dict; got {given!r}.")
    return {str(key): value for key, value in (given or {}).items()}


def _texts(name: str, given: Any) -> dict[str, str]:
    return {key: str(value) for key, value in _mapping(name, given).items()}


def _folder(name: str, given: Any) -> Path | None:
    if given is not None and not isinstance(given, str | os.PathLike):
        raise InputError(f"{name} must be a folder's path or None; got {given!r}.")
    return None if given is None else Path(given).expanduser().absolute()
