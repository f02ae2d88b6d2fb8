"""Pickles name each class by its module in the release that wrote them."""

import importlib
import pickle

import numpy as np
import pytest

import distributed_sa
from distributed_sa.program.inputs import Inputs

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


class ReleasedProgram:
    """Pickles with the attributes that a `Program` had in release 0.1."""

    def __reduce__(self):
        command = ("sh", "-c", "echo cost = {{x[0]}}{{digit}} > out; echo other = 0 >> out")
        state = {
            **dict.fromkeys(("_names", "_failed_calls_dir", "_timeout", "_workspace")),
            "_inputs": Inputs(command, {}, {}, {}),
            "_output": "out",
            "_label": "cost",
            "_stdin": "",
            "_env": {},
            "_gradient": False,
            "_seed_bits": 31,
            "_limit": 2**24,
            "_kept": 0,
            "_placeholders": {"x[0]", "digit"},
            "_fixed": {"digit": ["7"]},
            "_located": {},
            "fingerprint": "stored",
        }
        return object.__new__, (distributed_sa.Program,), state


def test_a_released_program_still_runs():
    program = pickle.loads(pickle.dumps(ReleasedProgram()))
    assert (program([1.5], np.random.default_rng(0)), program.fingerprint) == (1.57, "stored")
    program.close()


def test_other_names_stay_unknown():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("distributed_sa.summary")
    with pytest.raises(AttributeError, match="Absent"):
        pickle.loads(b"cdistributed_sa.result\nAbsent\n.")
