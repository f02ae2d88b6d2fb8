"""The batch step of a Slurm job: start Ray on every node, run the driver, and requeue at the time limit.

Usage: python -m distributed_sa.launch.allocation RUN_DIR REQUEUES ARGUMENT...
The arguments are those of `distributed-sa run`.
"""

import json
import os
import secrets
import select
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import ClusterError
from ..execution.node import START_SECONDS, ray_node
from . import slurm_variables
from .exits import ExitCode, say
from .slurm_node import granted_resources
from .submission import EXIT_CODE

# The task of each node. The first has its Ray already. An empty line reports a node that has failed.
_TASK = 'trap : TERM; first=$1; shift; [ "$SLURMD_NODENAME" = "$first" ] || "$@" || echo'


class _Signals:
    """Slurm's warning of the time limit (USR1) and its order to stop (TERM) both make the driver save."""

    def __init__(self) -> None:
        self.seen: set[int] = set()
        self.starting = True
        self.driver: subprocess.Popen[bytes] | None = None
        for number in (signal.SIGUSR1, signal.SIGTERM):
            signal.signal(number, self._receive)

    def _receive(self, number: int, _: object) -> None:
        first = not self.seen
        self.seen.add(number)
        if first and self.driver is not None:
            self.driver.terminate()
        elif first and self.starting:
            raise KeyboardInterrupt


@contextmanager
def _other_nodes(nodes: int, head: str, token: str) -> Iterator[None]:
    """Run Ray on the rest of the allocation, and wait until all of it has joined."""
    if nodes == 1:
        yield
        return
    # The step spans the first node too, since Slurm gives it the job's totals, such as --gpus.
    command = ["srun", "--quiet", f"--nodes={nodes}", f"--ntasks={nodes}", "--ntasks-per-node=1"]
    command += ["--whole", "--overlap", "--cpu-bind=none", "--kill-on-bad-exit=0", "--wait=0"]
    command += ["--export=ALL", "--input=all", "--mpi=none", "/bin/sh", "-c", _TASK, "sh"]
    command += [os.environ["SLURMD_NODENAME"], sys.executable, "-P", "-m", "distributed_sa.launch.slurm_node"]
    step = subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0, env=slurm_variables.for_steps()
    )
    memory = {name: os.environ.get(name, "0") for name in slurm_variables.MEMORY}
    assert step.stdin is not None
    assert step.stdout is not None
    try:
        # On standard input the token shows in no process list, environment or accounting record.
        with suppress(BrokenPipeError):
            step.stdin.write(f"{json.dumps([head, token, memory])}\n".encode())
        deadline = time.monotonic() + START_SECONDS
        for joined in range(1, nodes):
            so_far = f"Only {joined} of {nodes} nodes started Ray"
            if not select.select([step.stdout], [], [], max(0, deadline - time.monotonic()))[0]:
                raise ClusterError(
                    f"{so_far} within {START_SECONDS} s. Unless Slurm says otherwise above, check that each "
                    f"node can reach {head} and the other nodes on any port."
                )
            if not (line := step.stdout.readline()):
                raise ClusterError(
                    f"{so_far}, since srun ended with code {step.wait()}. Its output is above."
                )
            if not (name := line.decode(errors="replace").strip()):
                raise ClusterError(f"{so_far}, since one failed. Its output is above.")
            say(f"{name} has joined: {joined + 1} of {nodes} nodes.")
        yield
    finally:
        step.stdin.close()
        try:
            step.wait(15)
        except subprocess.TimeoutExpired:
            step.terminate()


def _run(arguments: Sequence[str], signals: _Signals) -> int:
    token = secrets.token_hex(32)
    nodes = int(os.environ["SLURM_JOB_NUM_NODES"])
    say(f"Starting Ray on {os.environ['SLURM_JOB_NODELIST']}, with its head on {socket.gethostname()}.")
    with (
        ray_node(None, granted_resources(os.environ), token, outlasts_term=True) as environment,
        _other_nodes(nodes, environment["RAY_ADDRESS"], token),
    ):
        command = [sys.executable, "-P", "-u", "-m", "distributed_sa", "run", "--resume"]
        command += [f"--address={environment['RAY_ADDRESS']}", *arguments]
        signals.driver = subprocess.Popen(command, env=environment)
        code = signals.driver.wait()
    return job_code(code, signals.seen)


def job_code(code: int, signals: Collection[int]) -> int:
    """Return the job's exit code, from the driver's and the signals that Slurm has sent."""
    # TERM goes to the workers too, and a driver that loses them first may fail. Its last checkpoint stands.
    if code == ExitCode.FAILED and signal.SIGTERM in signals:
        return ExitCode.INTERRUPTED
    if code < 0 and not signals:
        raise ClusterError(
            f"The driver was killed by {signal.Signals(-code).name}. If it ran out of memory, raise "
            "--memory. Submit with --resume to go on."
        )
    # A signal that meets the driver as it starts up ends it with a code of Python's or Ray's.
    return ExitCode.INTERRUPTED if signals and code not in list(ExitCode) else code


def _requeue(most: int) -> bool:
    restarts = int(os.environ.get("SLURM_RESTART_COUNT", 0))
    if restarts >= most:
        say(f"The time limit is near and --requeues={most} is used up. Submit with --resume to go on.")
        return False
    say("The time limit is near. The run is saved, and the job goes back in the queue.")
    # Slurm answers with SIGTERM to the whole step, which may end scontrol before it exits by itself.
    command = ["scontrol", "requeue", os.environ["SLURM_JOB_ID"]]
    if subprocess.run(command, env=slurm_variables.for_queries(), check=False).returncode > 0:
        say("Slurm refused to requeue the job. Submit with --resume to go on.")
        return False
    return True


def main() -> None:
    """Run the job until it ends or is requeued, and exit with the driver's code."""
    folder, requeues, *arguments = sys.argv[1:]
    record = Path(folder) / EXIT_CODE
    record.parent.mkdir(parents=True, exist_ok=True)
    record.unlink(missing_ok=True)
    signals = _Signals()
    try:
        code = _run([f"--run-dir={folder}", *arguments], signals)
    except KeyboardInterrupt:
        code = ExitCode.INTERRUPTED
    except ClusterError as error:
        say(f"Error: {error}")
        code = ExitCode.FAILED
    signals.starting = False
    # After TERM, Slurm itself requeues a preempted job, and must not find a cancelled one requeued.
    out_of_time = code == ExitCode.INTERRUPTED and signals.seen == {signal.SIGUSR1}
    if not (out_of_time and _requeue(int(requeues))):
        # Slurm forgets a job minutes after its end, unless the site keeps accounts.
        record.write_text(f"{code:d}\n")
    sys.exit(code)


if __name__ == "__main__":
    main()
