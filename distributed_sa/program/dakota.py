"""The parameters and results files through which Dakota talks to an analysis driver."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..errors import InputError, did_you_mean
from .output import Reading, Request, Screen, UnreadableOutput, usable
from .output.values import leading_value

PARAMETERS, RESULTS = "params.in", "results.out"
_TOKEN = re.compile(r"\[\s*\[.*?\]\s*\]|\[[^\]]*\]|\S+", re.S)
_VALUE, _GRADIENT = 1, 2
"""The codes of the active set vector."""


@dataclass(frozen=True)
class Dakota:
    """`responses` holds the descriptors of each output's response functions."""

    aprepro: bool
    results: str
    responses: dict[str | None, list[str]]

    @property
    def descriptors(self) -> list[str]:
        return list(dict.fromkeys(each for names in self.responses.values() for each in names))

    def environment(self) -> dict[str, str]:
        """Return the variables that Dakota sets. It also lets a driver run its neighbours by name."""
        path = os.pathsep.join([".", os.environ.get("PATH", os.defpath)])
        return {"DAKOTA_PARAMETERS_FILE": PARAMETERS, "DAKOTA_RESULTS_FILE": self.results, "PATH": path}

    def parameters(self, names: Sequence[str] | None, x: Sequence[float], gradient: bool, seed: int) -> str:
        """Return the parameters file. The seed is the evaluation's number."""
        names = names or [f"x{index + 1}" for index in range(len(x))]
        code, functions = _GRADIENT if gradient else _VALUE, self.descriptors

        def count(standard: str, aprepro: str, value: int) -> tuple[str, object]:
            return f"DAKOTA_{aprepro}" if self.aprepro else standard, value

        rows = [
            count("variables", "VARS", len(x)),
            *(
                (name, each if isinstance(each, int) else f"{each:.16e}")
                for name, each in zip(names, x, strict=True)
            ),
            count("functions", "FNS", len(functions)),
            *((f"ASV_{at}:{name}", code) for at, name in enumerate(functions, 1)),
            count("derivative_variables", "DER_VARS", len(x)),
            *((f"DVV_{at}:{name}", at) for at, name in enumerate(names, 1)),
            count("analysis_components", "AN_COMPS", 0),
            count("eval_id", "EVAL_ID", seed),
        ]
        layout = " " * 20 + ("{{ {0:<15} = {1:>23} }}\n" if self.aprepro else "{1:>23} {0}\n")
        return "".join(layout.format(*row) for row in rows)

    def read(self, screen: Screen, name: str | None, request: Request, gradient: bool) -> Reading:
        """Return an output's values or gradients: by their tags if the file has them, else by their order."""
        if screen.text.lstrip().lower().startswith("fail"):
            raise UnreadableOutput(f"it reports a failure in {screen.quote(0)}")
        values, tags, gradients = _parse(screen, replace(request, booleans=False))
        found, wanted = gradients if gradient else values, self.descriptors
        kind = "gradient" if gradient else "value"
        order: Sequence[str | None] = tags
        if not set(wanted).intersection(tags) or (
            set(tags) - {None} < set(wanted) and _in_order(tags, wanted)
        ):
            order = wanted
        if len(found) != len(order):
            tagged = f" Its tags are {', '.join(filter(None, tags))}." if any(tags) else ""
            raise UnreadableOutput(
                f"it holds {len(found)} {kind}{'s' * (len(found) != 1)} for the response functions "
                f"{', '.join(map(str, order))}.{tagged} List all of the driver's, in its order, in outputs"
            )
        for each in self.responses[name]:
            if order.count(each) != 1:
                advice = "" if each in order else f". {did_you_mean(each, filter(None, order))}"
                raise UnreadableOutput(
                    f"it has {order.count(each)} values tagged {each!r}{advice}".rstrip(".")
                )
        chosen = [found[order.index(each)] for each in self.responses[name]]
        return usable(
            Reading([number for each in chosen for number in each.numbers], chosen[0].line), request.size
        )


def dakota_from(setting: Any, requests: Mapping[str | None, Request], results: str | None) -> Dakota | None:
    """Return the files that the setting `dakota` asks for. A vector is a field: `name_1`, `name_2`, ..."""
    if setting is False or setting is None:
        return None
    if setting is not True and setting != "aprepro":
        raise InputError(f"dakota must be true, false or 'aprepro'; got {setting!r}.")
    responses = {}
    for name, request in requests.items():
        if request.column is not None or request.pattern is not None or request.output != results:
            raise InputError(
                "With dakota, the answers are the response functions of one results file. Name them by label "
                "or in outputs, with no column, row, pattern or file of their own."
            )
        label, size = request.label or "obj_fn", None if name is None else request.size
        responses[name] = [label] if size is None else [f"{label}_{at + 1}" for at in range(size)]
    dakota = Dakota(setting == "aprepro", results or RESULTS, responses)
    refuse_blanks(dakota.descriptors)
    return dakota


def refuse_blanks(descriptors: Sequence[str]) -> None:
    for name in descriptors:
        if name.split() != [name]:
            raise InputError(f"Dakota's files can't hold the name {name!r}. Write it without blanks.")


def _in_order(tags: Sequence[str | None], wanted: Sequence[str]) -> bool:
    return all(tag in (None, name) for tag, name in zip(tags, wanted, strict=False))


def _parse(screen: Screen, request: Request) -> tuple[list[Reading], list[str | None], list[Reading]]:
    """Return the values, the tag of each, and the gradients. Hessians are left out."""
    values: list[Reading] = []
    tags: list[str | None] = []
    gradients: list[Reading] = []
    line = counted = 0
    for token in _TOKEN.finditer(screen.text):
        line, counted = line + screen.text.count("\n", counted, token.start()), token.start()
        if re.match(r"\[\s*\[", token[0]):
            continue
        is_tag = bool(tags) and tags[-1] is None and values[-1].line == line
        value = None if is_tag and re.match(r"\d+[^\W\deEdD]", token[0]) else leading_value(token[0], request)
        if value is not None and value.numbers and not value.rest and value.depth == 0:
            if token[0].startswith("["):
                gradients.append(Reading(value.numbers, line))
            else:
                values.append(Reading(value.numbers, line))
                tags.append(None)
        elif is_tag and not token[0].startswith("["):
            tags[-1] = token[0]
        else:
            raise UnreadableOutput(f"{screen.quote(line)} is neither a value with its tag nor a [ gradient ]")
    return values, tags, gradients
