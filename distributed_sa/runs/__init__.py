"""Run folders: checkpoints, stored results and the report. docs/run-folders.md defines the format."""
