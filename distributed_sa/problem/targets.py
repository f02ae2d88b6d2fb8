"""The target and the weights of a `LeastSquares`, and what a missing observation does to them."""

import numbers
import reprlib
from typing import Any

import numpy as np

from ..arrays import Array, Mask
from ..errors import InputError
from ..validation import real_array, split_mask

_ROUNDING = 1e-8
"""The share of a weight matrix's scale by which an inverted covariance may miss symmetry or definiteness."""
_NEGLIGIBLE = 1e-12
"""An eigenvalue or a weight below this, in a matrix with ones on its diagonal, is a rounded zero."""


def read_target(given: Any) -> tuple[Array, Mask]:
    """Return the target's numbers, and which entries are missing. What stands at those has no meaning."""
    target, missing = _with_gaps("LeastSquares' target", given)
    target, missing = np.atleast_1d(target), np.atleast_1d(missing)
    if target.ndim != 1 or not target.size:
        raise InputError(
            f"LeastSquares' target must be a vector of finite numbers; got {reprlib.repr(given)}."
        )
    for at in np.flatnonzero(np.isinf(target) & ~missing)[:1].tolist():
        raise InputError(
            f"LeastSquares' target must be a vector of finite numbers, but entry {at} is {target[at]}. "
            "Write NaN for an observation that is missing."
        )
    if missing.all():
        raise InputError(
            f"Every entry of LeastSquares' target is missing, so there is nothing to fit; got "
            f"{reprlib.repr(given)}. Give at least one number."
        )
    return target, missing


def read_weights(given: Any, missing: Mask) -> Array:
    """Return a vector or a matrix. A missing observation needs no finite weight, and then gets zero."""
    size = missing.size
    weights, gaps = _with_gaps("LeastSquares' weights", given)
    weights = np.where(gaps, np.nan, weights)
    weights = weights if weights.ndim else np.full(size, weights)
    if weights.shape not in ((size,), (size, size)):
        raise InputError(
            f"LeastSquares' weights must have shape ({size},) or ({size}, {size}), to match the target; got "
            f"{weights.shape}."
        )
    unweighted = missing & ~np.isfinite(weights).reshape(size, -1).all(axis=1)
    weights[unweighted] = weights[..., unweighted] = 0.0
    diagonal = weights if weights.ndim == 1 else np.diagonal(weights)
    if not np.isfinite(weights).all() or (diagonal < 0).any() or not diagonal.any():
        advice = " A weight can be masked or NaN only where the target is too." * bool(gaps.any())
        raise InputError(
            "LeastSquares' weights must be finite, and weigh each target by 0 or more and some by more; got "
            f"{reprlib.repr(given)}.{advice}"
        )
    if weights.ndim == 1:
        return weights
    scaled, _ = _with_unit_diagonal(weights)
    if np.abs(scaled - scaled.T).max() > _ROUNDING or np.linalg.eigvalsh(scaled)[0] < -_ROUNDING * size:
        raise InputError(
            "A matrix of LeastSquares' weights must be symmetric and positive semidefinite, as the inverse "
            "of a covariance is."
        )
    return np.asarray((weights + weights.T) / 2)


def leaving_out(weights: Array, missing: Mask) -> Array:
    """Return the weights of the observed entries o, with zeros for the missing ones m.

    For a matrix that is the Schur complement W_oo − W_om W_mm⁺ W_mo. If W is the inverse of a covariance C,
    it is the inverse of C_oo, whereas W_oo would take the missing residuals to be known, and zero.
    """
    remaining = np.where(missing, 0.0, weights) if weights.ndim == 1 else _schur_complement(weights, missing)
    if not remaining.any():
        raise InputError(
            f"LeastSquares' weights leave nothing to fit once the target's missing entries, "
            f"{reprlib.repr(np.flatnonzero(missing).tolist())}, are left out. Weigh some observed entry by "
            "more than 0."
        )
    return remaining


def _schur_complement(weights: Array, missing: Mask) -> Array:
    """Project the rows of a square root of W off those of the missing entries, which keeps W semidefinite."""
    scaled, sizes = _with_unit_diagonal(weights)
    eigenvalues, vectors = np.linalg.eigh(scaled)
    positive = eigenvalues > _NEGLIGIBLE
    root = vectors[:, positive] * np.sqrt(eigenvalues[positive])
    _, lengths, directions = np.linalg.svd(root[missing], full_matrices=False)
    spanned = directions[lengths**2 > _NEGLIGIBLE]
    root -= root @ spanned.T @ spanned
    root[missing | ((root**2).sum(axis=1) <= _NEGLIGIBLE)] = 0.0
    root *= sizes[:, None]
    return np.asarray(root @ root.T)


def _with_unit_diagonal(weights: Array) -> tuple[Array, Array]:
    """Return W / (s s′) and s. Targets may be in any units, so a matrix is judged in this form."""
    diagonal = np.diagonal(weights)
    sizes = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max()))
    return weights / sizes / sizes[:, None], sizes


def _with_gaps(name: str, given: Any) -> tuple[Array, Mask]:
    """Return the numbers, and which are masked, NaN, None or pandas' NA."""
    data, masked = split_mask(given)
    try:
        entries = np.asarray(data)
    except (TypeError, ValueError):
        entries = np.zeros(0)
    if entries.dtype == object:
        filled = [np.nan if _is_absent(each) else each for each in entries.flat]
        if all(isinstance(each, numbers.Real) for each in filled):
            data = np.reshape(filled, entries.shape)
    array = real_array(name, data)
    return array, np.isnan(array) | masked


def _is_absent(entry: Any) -> bool:
    return entry is None or type(entry).__name__ == "NAType"
