"""The end of a run: the last measurements, what they support, and the verdict."""
