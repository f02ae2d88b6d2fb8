"""A program's answers: read from a call's files, and shaped as an oracle returns them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from .call import CallFailed
from .dakota import Dakota
from .output import Reading, Request, Screen, UnreadableOutput, read
from .output.reading import shown

Answer = float | Array


@dataclass(frozen=True)
class Found:
    """An answer, and a sentence on where it was read."""

    answer: Answer
    account: str


def read_answers(
    requests: Mapping[str | None, Request],
    content: Callable[[str | None], bytes],
    variables: int | None,
    dakota: Dakota | None,
) -> Iterator[tuple[str | None, Found]]:
    """Yield each output by name. They are gradients if `variables` gives their number."""
    screens: dict[str | None, Screen] = {}
    for name, request in requests.items():
        file = request.output if dakota is None else dakota.results
        if file not in screens:
            screens[file] = Screen(content(file))
        rows = () if name is None or request.size is None else (request.size,)
        if variables is not None:
            request = replace(request, size=(request.size or 1) * variables, booleans=False)
        screen, source = screens[file], file or "its output"
        try:
            reading = (
                read(screen, request)
                if dakota is None
                else dakota.read(screen, name, request, bool(variables))
            )
        except UnreadableOutput as error:
            what = "answer" if name is None else f"value for {name!r}"
            raise CallFailed(f"gave no usable {what} in {source}: {error}") from None
        shape = (*rows, variables) if variables else rows or _shape_as_written(name, reading)
        answer = np.array(reading.numbers, dtype=float).reshape(shape) if shape else reading.numbers[0]
        value = shown(reading.numbers[:20] if shape else answer)
        where = f"{reading.how} {screen.quote(reading.line)}".lstrip()
        yield name, Found(answer, f"{value} from {where}" + (f" of {file}" if file else ""))


def _shape_as_written(name: str | None, reading: Reading) -> tuple[int, ...]:
    return (
        (len(reading.numbers),) if name is not None and (reading.listed or len(reading.numbers) > 1) else ()
    )
