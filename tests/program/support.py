from pathlib import Path

import numpy as np

X = np.array([0.1 + 0.2, -1e-300 / 3])


def script(text):
    Path("sim").write_text(f"#!/bin/sh\n{text}\n")
    Path("sim").chmod(0o755)
    return "./sim"


def call(program, x=X):
    try:
        return program(x, np.random.default_rng(0))
    finally:
        program.close()
