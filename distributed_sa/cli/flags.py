"""The arguments and flags that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

JobPath = Annotated[Path, Argument(metavar="JOB.toml", help="A job file, or a folder that holds job.toml.")]
RunFolder = Annotated[Path, Argument(metavar="DIR", help="The folder of a run.")]
RunDir = Annotated[
    Path | None,
    Option("--run-dir", metavar="DIR", help="A new folder for the run. Default: runs/<time> beside the job."),
]
WorkerCount = Annotated[
    int | None, Option("--workers", metavar="N", help="Ray actors. 0 runs in this process, without Ray.")
]
MinWorkers = Annotated[
    int | None, Option("--min-workers", metavar="N", help="Don't start with fewer workers than this.")
]
Wait = Annotated[
    float | None, Option("--wait", metavar="SECONDS", help="How long to wait for those workers.")
]
Seed = Annotated[int | None, Option("--seed", metavar="S", help="Fixes every random draw.")]
Budget = Annotated[float | None, Option("--budget", metavar="CALLS", help="The most oracle calls, as 1e5.")]
Address = Annotated[str | None, Option("--address", metavar="ADDRESS", help="A running Ray cluster.")]
Overrides = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Replace a key of the job file, as parameters.rate=3."),
]
