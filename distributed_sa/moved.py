"""Lets the pickles of earlier releases load: they name each class by the module that held it then."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "composite": ("api.composite",),
    "history": ("results.history",),
    "multistart": ("api.multistart",),
    "result": ("results.result", "results.data"),
    "usage": ("results.usage",),
}
"""Each former module whose objects reach users, and the modules that hold them now."""


class MovedModules:
    """The finder and loader of the former modules. Each forwards its attributes to their present homes."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, module = name.rpartition(".")
        if package != __package__ or module not in _MOVED:
            return None
        return ModuleSpec(name, self)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python to make an empty module."""

    def exec_module(self, module: ModuleType) -> None:
        homes = [
            import_module(f".{home}", __package__) for home in _MOVED[module.__name__.rpartition(".")[2]]
        ]

        def forward(name: str) -> Any:
            for home in homes:
                if not name.startswith("_") and hasattr(home, name):
                    return getattr(home, name)
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = forward


def install() -> None:
    sys.meta_path.append(MovedModules())
