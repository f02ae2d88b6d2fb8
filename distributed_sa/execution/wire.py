"""Batches and replies as bytes. Pickle is far quicker on plain tuples than on arrays and classes."""

import pickle
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import DistributedSAError
from ..sampling.batch import Batch
from ..sampling.moments import Moments
from ..sampling.pieces import Answers, Piece
from .host import Reply


def _flat(array: Array) -> tuple[bytes, tuple[int, ...]]:
    return array.tobytes(), array.shape


def _array(data: bytes, shape: tuple[int, ...]) -> Array:
    return np.ndarray(shape, float, bytearray(data))


def write_batches(batches: Sequence[Batch]) -> bytes:
    return pickle.dumps([vars(each) | {"points": _flat(np.asarray(each.points, float))} for each in batches])


def read_batches(data: bytes) -> list[Batch]:
    return [Batch(**each | {"points": _array(*each["points"])}) for each in pickle.loads(data)]


def write_reply(reply: Reply | DistributedSAError) -> bytes:
    if not isinstance(reply, Reply) or reply.loss is not None:
        return pickle.dumps(reply)
    return pickle.dumps([(index, _flat_piece(piece), seconds) for index, piece, seconds in reply.pieces])


def read_reply(data: bytes) -> Reply | DistributedSAError:
    reply = pickle.loads(data)
    if not isinstance(reply, list):
        return reply  # type: ignore[no-any-return]
    return Reply([(index, _piece(*flat), seconds) for index, flat, seconds in reply])


def _flat_piece(piece: Piece) -> tuple[Any, ...]:
    nodes = [(key, node.count, _flat(node.mean), _flat(node.scatter)) for key, node in piece.nodes.items()]
    cells = [(unit, _flat(answers)) for unit, answers in piece.cells.items()]
    kept = [(each.start, _flat(each.values), _flat(each.seconds), each.named) for each in piece.answers]
    return piece.start, piece.stop, nodes, cells, piece.failures, piece.fatal, kept, piece.shapes


def _piece(
    start: int, stop: int, nodes: Any, cells: Any, failures: Any, fatal: bool, kept: Any, shapes: Any
) -> Piece:
    nodes = {key: Moments(count, _array(*mean), _array(*scatter)) for key, count, mean, scatter in nodes}
    answers = [
        Answers(unit, _array(*values), _array(*seconds), "", named) for unit, values, seconds, named in kept
    ]
    return Piece(
        start, stop, nodes, {unit: _array(*flat) for unit, flat in cells}, failures, fatal, answers, shapes
    )
