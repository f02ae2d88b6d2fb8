#!/bin/sh
# Run a job on four Slurm nodes. Copy this file, fill in your site's values, and call it on a login node:
#
#   ./submit.sh JOB.toml [more options of `distributed-sa submit`, such as --dry-run or --detach]
#
# The job inherits this shell's environment, so load modules and activate the Python environment first.
# That environment, the job and the run folder must be on a file system that the nodes share.
set -eu

exec distributed-sa submit --slurm \
    --nodes 4 --cpus 32 --memory 64G --time 4:00:00 \
    --partition compute --account my-project \
    --sbatch=--mail-type=END,FAIL \
    "$@"
