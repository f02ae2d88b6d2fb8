"""Pickles name each class by its module in the release that wrote them."""

import importlib
import pickle

import pytest

import distributed_sa

RELEASED = {
    "api": "minimize",
    "composite": "minimize_composite",
    "errors": "ClusterError DistributedSAError InputError OracleError RunFolderError",
    "execution.base": "Workers",
    "history": "Progress",
    "methods.adaptive.options": "AdaptiveOptions",
    "methods.base": "Status",
    "methods.paper.options": "CompositeOptions PenaltyOptions",
    "multistart": "MultistartResult minimize_multistart",
    "program.oracle": "Program",
    "result": "Intervals Result",
    "sampling.factory": "Factory",
    "usage": "NodeUsage Usage",
}


@pytest.mark.parametrize("module", RELEASED)
def test_released_paths_lead_to_todays_objects(module):
    for name in RELEASED[module].split():
        found = pickle.loads(f"cdistributed_sa.{module}\n{name}\n.".encode())
        assert found.__name__ == name
        assert found is getattr(distributed_sa, name, found)


def test_other_names_stay_unknown():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("distributed_sa.summary")
    with pytest.raises(AttributeError, match="Absent"):
        pickle.loads(b"cdistributed_sa.result\nAbsent\n.")
