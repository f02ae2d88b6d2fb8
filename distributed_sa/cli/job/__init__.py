"""Job files: their keys, reading them, and turning them into the arguments of `minimize`."""
