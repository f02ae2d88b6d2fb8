from dataclasses import fields

import numpy as np

from distributed_sa import Progress
from distributed_sa.results.history import BLOCK_ROWS, History


def filled(steps, variables):
    history = History()
    for nit in range(1, steps + 1):
        row = {field.name: nit for field in fields(Progress)}
        history.append(
            Progress(**row | {"fun": None, "optimality": np.nan, "x": np.full(variables, nit / 2)})
        )
    return history


def test_rows_run_on_across_blocks_and_unknowns_are_null():
    table = filled(BLOCK_ROWS + 2, 2).table()
    assert table["nit"].to_pylist() == list(range(1, BLOCK_ROWS + 3))
    assert table["x"][BLOCK_ROWS].as_py() == [(BLOCK_ROWS + 1) / 2] * 2
    assert table["fun"].null_count == table["optimality"].null_count == len(table)


def test_an_empty_history_has_the_same_columns():
    assert History().table().schema == filled(1, 2).table().schema == filled(1, 101).table().schema


def test_points_are_left_out_when_they_would_take_much_memory():
    assert filled(3, 100_000).table()["x"].null_count == 3
    points = filled(10 * BLOCK_ROWS + 5, 100).table()["x"]
    assert (points.null_count, points[-1].as_py()) == (5, None)
