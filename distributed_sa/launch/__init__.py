"""Running a job file on a cluster: through Slurm, or through the Ray Jobs API."""
