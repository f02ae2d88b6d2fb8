"""The environments of Slurm's commands, which take most of their options from variables too.

Those that a user has set for other work, or that an enclosing job has left, must not steer this job.
"""

import os
import re

MEMORY = ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "SLURM_MEM_PER_GPU")

# How to reach the controller.
_CONTACT = r"SLURM_(CONF|CONF_SERVER|JWT|SACK_\w+)"
# What the job is, as opposed to options for its steps.
_JOB = r"SLURM_((JOB|SUBMIT|SPANK)_\w+|JOBID|NODELIST|NODE_ALIASES|CLUSTER_NAME|WORKING_CLUSTER|NETWORK"
_JOB += r"|CONTAINER\w*|RESTART_COUNT|TMPDIR)"


def _without(dropped: str, kept: str = "") -> dict[str, str]:
    return {
        name: value
        for name, value in os.environ.items()
        if not re.fullmatch(dropped, name) or re.fullmatch(kept, name)
    }


def for_sbatch() -> dict[str, str]:
    """Keep the user's defaults, but for those that `--sbatch` refuses too. The job inherits all of this."""
    dropped = "|".join([*MEMORY, "SBATCH_(ARRAY_INX|WAIT|ERROR)"])
    if "SLURM_JOB_ID" in os.environ:
        dropped += r"|(SLURM|SLURMD|SRUN)_\w+"
    return _without(dropped, f"{_CONTACT}|SLURM_CLUSTERS")


def for_queries() -> dict[str, str]:
    """Drop the filters of squeue and scancel, behind which a live job would seem to be gone."""
    return _without(r"(SQUEUE|SCANCEL|SCONTROL)_\w+|SLURM_CLUSTERS")


def for_steps() -> dict[str, str]:
    """Leave srun no options, so that a step gets what the job has."""
    return _without(r"(SLURM|SRUN)_\w+", f"{_CONTACT}|{_JOB}")
