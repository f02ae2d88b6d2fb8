"""`Program`, which runs an external simulator once a call."""

import copy
import os
import shutil
from collections.abc import Mapping, Sequence
from hashlib import sha256
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import InputError
from ..sampling.factory import Callables, Functions, SelfTimed
from ..validation import whole_number
from .bundle import digest
from .call import CallFailed, Invocation
from .inputs import gather, scratch_name
from .output import UnreadableOutput, read_answer
from .seeds import program_seed
from .template import fill, fill_arguments, locate, placeholders, words
from .workspace import Workspace

StrPath = str | os.PathLike[str]
_MOST_KEPT = 100
"""Folders of failed calls that one worker keeps: under on_error='shorten' failures may be routine."""


class Program(SelfTimed):
    """An external simulator, to pass as `fun` or `grad`. It runs in a scratch folder, with no shell.

    In `command`, `stdin`, `env` and the templates, `{{seed}}` stands for the call's seed, `{{x}}` for all the
    variables, `{{x[0]}}` or a name from `names` for one, and a key of `parameters` for its value.

    Args:
        command: The executable and its arguments. Files in `base_dir` that it names travel to the workers.
        names: A name for each variable. None: those given to `minimize`.
        stdin: Text for standard input.
        templates: Input files to write for each call, as {name in the scratch folder: template's path}.
        files: Further files and folders that the program reads, placed in the scratch folder.
        output: The file in which the program leaves its answer. None: standard output.
        label: The JSON key or the word before the answer. None: the answer ends the output.
        gradient: The answer is one number a variable, not a single value. As `grad`, it always is.
        parameters: Fixed values for further placeholders.
        env: Environment variables to add.
        seed_bits: Seeds run from 1 to 2^seed_bits - 2.
        max_output_bytes: A call that prints or answers with more than this is killed and fails.
        base_dir: What relative paths start from. None: the current folder.
        failed_calls_dir: Where the folders of failed calls go. None: into `run_dir` or a temporary one.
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
        gradient: bool = False,
        parameters: Mapping[str, Any] | None = None,
        env: Mapping[str, str] | None = None,
        seed_bits: int = 31,
        max_output_bytes: int = 16 * 2**20,
        base_dir: StrPath | None = None,
        failed_calls_dir: StrPath | None = None,
    ) -> None:
        arguments = _strings("command", command)
        if not arguments:
            raise InputError("command is empty. Give the executable and its arguments.")
        for name, text in (("stdin", stdin), ("output", output), ("label", label)):
            if text is not None and not (isinstance(text, str) and text.strip()):
                raise InputError(f"{name} must be text or None; got {text!r}.")
        self._output = None if output is None else scratch_name("output", output)
        self._inputs = gather(
            _folder("base_dir", base_dir) or Path.cwd(),
            arguments,
            _strings("files", files),
            _texts("templates", templates),
            self._output,
        )
        self._names = None if names is None else _strings("names", names)
        # A last line without its newline is lost on Fortran and on a shell's `read`.
        self._stdin = "" if stdin is None else stdin.removesuffix("\n") + "\n"
        self._env = _texts("env", env)
        self._label = label
        self._gradient = gradient
        self._seed_bits = whole_number("seed_bits", seed_bits, 8)
        if self._seed_bits > 64:
            raise InputError(f"seed_bits can be at most 64; got {seed_bits}.")
        self._limit = whole_number("max_output_bytes", max_output_bytes, 1)
        self._failed_calls_dir = _folder("failed_calls_dir", failed_calls_dir)
        self._timeout: float | None = None
        self._workspace: Workspace | None = None
        self._kept = 0

        template_texts = [text for text, _ in self._inputs.templates.values()]
        self._placeholders = placeholders([*arguments, self._stdin, *self._env.values(), *template_texts])
        self._fixed = {name: words(value) for name, value in _mapping("parameters", parameters).items()}
        self._refuse_two_meanings()
        self._located: dict[int, dict[str, list[int]]] = {}
        if self._names is not None:
            self._locate(len(self._names))

        used = sorted(item for item in self._fixed.items() if item[0] in self._placeholders)
        settings = (self._names, self._stdin, self._env, self._output, label, gradient, self._seed_bits, used)
        identity = (arguments, settings, self._inputs.templates, digest(self._inputs.bundle))
        self.fingerprint = sha256(ascii(identity).encode()).hexdigest()
        """A hash of the command and the files that travel, by which a resumed run knows its program."""

    def __call__(self, x: ArrayLike, rng: Generator) -> float | Array:
        """Run the program at x, with a seed taken from `rng`."""
        point = np.asarray(x, dtype=float)
        if point.ndim != 1:
            raise InputError(
                f"A Program takes one point a call, so it can't be vectorized; got {point.shape}."
            )
        entries = [repr(entry) for entry in point.tolist()]
        values = {name: [entries[at] for at in where] for name, where in self._locate(point.size).items()}
        values |= self._fixed | {"seed": [str(program_seed(rng, self._seed_bits))]}
        workspace = self._workspace = self._workspace or Workspace(self._inputs.bundle)
        call = Invocation(workspace, fill_arguments(self._inputs.command, values), self._output, self._limit)
        try:
            self._inputs.lay_out(call.folder, workspace.files, values)
            env = {name: fill(text, values) for name, text in self._env.items()}
            printed = call.run(fill(self._stdin, values), env, self._timeout)
            answer = read_answer(printed, point.size if self._gradient else 1, self._label)
        except UnreadableOutput as error:
            source = self._output or "its output"
            raise CallFailed(self._describe(call, f"gave no usable answer in {source}: {error}")) from None
        except (CallFailed, TimeoutError) as error:
            raise type(error)(self._describe(call, str(error))) from None
        finally:
            shutil.rmtree(call.folder, ignore_errors=True)
        return np.array(answer) if self._gradient else answer[0]

    def close(self) -> None:
        """Remove the scratch space, and kill whatever the calls left running. A later call starts afresh."""
        if self._workspace is not None:
            self._workspace.close()
            self._workspace = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_workspace": None, "_kept": 0}

    def __repr__(self) -> str:
        return f"Program({list(self._inputs.command)!r})"

    def _with_timeout(self, seconds: float) -> Self:
        timed = copy.copy(self)
        timed._timeout = seconds
        return timed

    def _in_run(self, size: int, names: Sequence[str] | None, gradient: bool, failed: Path | None) -> Self:
        """Return a copy that takes from the run what it was not told, and check it before workers start."""
        bound = copy.copy(self)
        bound._gradient, bound._located = self._gradient or gradient, {}
        bound._failed_calls_dir = self._failed_calls_dir or failed
        if self._names is None and names is not None:
            try:
                bound._locate(size)
            except InputError:
                bound._names = list(names)
                bound._refuse_two_meanings()
        bound._locate(size)
        return bound

    def _refuse_two_meanings(self) -> None:
        taken = ["seed", *(self._names or ()), *self._fixed]
        if len(set(taken)) < len(taken):
            name = next(name for name in taken if taken.count(name) > 1)
            raise InputError(f"{{{{{name}}}}} would have two meanings. Rename the variable or the parameter.")

    def _locate(self, size: int) -> dict[str, list[int]]:
        if size not in self._located:
            self._located[size] = locate(self._placeholders, self._names, size, ["seed", *self._fixed])
        return self._located[size]

    def _describe(self, call: Invocation, problem: str) -> str:
        self._kept += 1
        account = f"The program {problem}.\n{call.transcript()}"
        if self._kept > _MOST_KEPT:
            return f"{account}\nIts folder is not kept, as this worker has kept {_MOST_KEPT} already."
        return f"{account}\n{call.keep(self._failed_calls_dir)}"


def fit_to_run(
    oracle: Functions, size: int, names: Sequence[str] | None, failed_calls_dir: Path | None
) -> Functions:
    """Return the oracle with its programs, if any, told of the problem and the run's folder."""

    def fit(function: Any, gradient: bool) -> Any:
        if not isinstance(function, Program):
            return function
        if oracle.vectorized:
            raise InputError("A Program takes one point a call. Leave out vectorized=True.")
        return function._in_run(size, names, gradient, failed_calls_dir)

    return Callables(fit(oracle.fun, False), fit(oracle.grad, True), oracle.vectorized)


def placeholders_of(program: Program) -> set[str]:
    """Return the names that a program's command and input use."""
    return program._placeholders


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
