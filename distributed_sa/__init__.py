"""Constrained optimization of noisy simulators, with minibatches fanned out to Ray actors."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import moved

if TYPE_CHECKING:
    from .api.call import Call as Call
    from .api.composite import minimize_composite as minimize_composite
    from .api.multistart import MultistartResult as MultistartResult
    from .api.multistart import minimize_multistart as minimize_multistart
    from .api.optimizer import Optimizer as Optimizer
    from .api.solve import minimize as minimize
    from .errors import ClusterError as ClusterError
    from .errors import DistributedSAError as DistributedSAError
    from .errors import InputError as InputError
    from .errors import OracleError as OracleError
    from .errors import RunFolderError as RunFolderError
    from .execution import Workers as Workers
    from .methods.adaptive import AdaptiveOptions as AdaptiveOptions
    from .methods.base import Status as Status
    from .methods.paper import CompositeOptions as CompositeOptions
    from .methods.paper import PenaltyOptions as PenaltyOptions
    from .problem.statistics import CVaR as CVaR
    from .problem.statistics import LeastSquares as LeastSquares
    from .problem.statistics import Mean as Mean
    from .problem.statistics import NoisyConstraint as NoisyConstraint
    from .problem.statistics import OfMeans as OfMeans
    from .problem.statistics import Probability as Probability
    from .problem.statistics import Quantile as Quantile
    from .program import Program as Program
    from .results.history import Progress as Progress
    from .results.result import Result as Result
    from .runs.reading import load_result as load_result
    from .sampling.factory import Factory as Factory

# Names load on first use, so that the command line's help doesn't wait for SciPy.
_HOMES = {
    "AdaptiveOptions": "methods.adaptive",
    "Call": "api.call",
    "ClusterError": "errors",
    "CompositeOptions": "methods.paper",
    "DistributedSAError": "errors",
    "Factory": "sampling.factory",
    "InputError": "errors",
    "MultistartResult": "api.multistart",
    "Optimizer": "api.optimizer",
    "OracleError": "errors",
    "Program": "program",
    "PenaltyOptions": "methods.paper",
    "Progress": "results.history",
    "Result": "results.result",
    "RunFolderError": "errors",
    "Status": "methods.base",
    "Workers": "execution",
    "load_result": "runs.reading",
    "minimize": "api",
    "minimize_composite": "api.composite",
    "minimize_multistart": "api.multistart",
    **dict.fromkeys(
        ("CVaR", "LeastSquares", "Mean", "NoisyConstraint", "OfMeans", "Probability", "Quantile"),
        "problem.statistics",
    ),
}
__all__ = sorted(_HOMES)

moved.install()


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
