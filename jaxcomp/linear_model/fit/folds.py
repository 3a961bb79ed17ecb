"""Cross-validation: which rows each fold holds out, and what its fits make of them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomp.core import inputs
from jaxcomp.core.solution import Status
from jaxcomp.core.struct import Struct, static
from jaxcomp.implicit.rule import has_derivative
from jaxcomp.linear_model.families import Family
from jaxcomp.linear_model.fit import arrays
from jaxcomp.linear_model.fit.data import Data
from jaxcomp.linear_model.fit.design import Design
from jaxcomp.linear_model.model.convert import flatten
from jaxcomp.linear_model.solution import CrossValidation, GLMPath
from jaxcomp.operators.weighted import each_output


class Folds(Struct):
    """A label below `count` for each row. A fold trains on the rows that lack its label."""

    labels: Array
    count: int = static()

    @staticmethod
    def of(folds: Any, key: Array | None, data: Data, family: Family) -> "Folds":
        """From a count, or from the caller's labels."""
        rows = len(data.y)
        if hasattr(folds, "get_n_splits"):
            raise TypeError(f"folds must be a count or a label for each row, not {folds!r}")
        if not np.ndim(folds):
            count = inputs.as_count("folds", folds, 2)
            if count > rows:
                raise ValueError(f"folds must be at most the number of rows, {rows}, got {count}")
            if key is not None and not isinstance(key, jax.Array | np.ndarray):
                raise TypeError(f"key must come from jax.random.key, got {key!r}")
            design = _plain(data)
            return Folds(_dealt(design.shares[0], family.classes(design.y), key, count), count)
        if key is not None:
            raise ValueError("key has nothing to shuffle when folds gives each row's label")
        labels = arrays.as_array("folds", folds)
        if not inputs.is_readable(labels):
            raise TypeError(
                "folds holds traced labels, so their number is unknown: let the function close "
                "over them, or pass a count and a key"
            )
        if labels.shape != (rows,) or labels.dtype.kind not in "biu":
            raise ValueError(f"folds must be a count, or an integer label for each of {rows} rows")
        used, places = np.unique(np.asarray(labels), return_inverse=True)
        if len(used) < 2:
            raise ValueError("folds must have 2 labels or more")
        return Folds(jnp.asarray(places, np.int32), len(used))

    def held_out(self) -> Array:
        """A mask of the rows, for each fold."""
        return self.labels[None] == np.arange(self.count, dtype=np.int32)[:, None]

    def weights(self, data: Data) -> Array:
        """The rows' weights in the fit to all of them, and then in each fold's."""
        weights = 1.0 if data.sample_weight is None else data.sample_weight[None]
        return jnp.where(jnp.pad(self.held_out(), ((1, 0), (0, 0))), 0, weights).astype(data.dtype)

    def explain(self, status: Array, data: Data, family: Family) -> None:
        """Raise if a fold's training rows caused its failure. `status` is ordered as `weights`."""
        failures = [Status.INVALID_INPUT, Status.NO_MINIMUM]
        if not inputs.is_readable(status) or not np.isin(status, failures).any():
            return
        classes, counts = family.classes(_plain(data).y), np.asarray(self.weights(data))[1:] > 0
        for fold in np.flatnonzero(np.isin(status[1:], failures).all(axis=1)):
            if not counts[fold].any():
                raise ValueError(f"fold {fold} holds out every row that has a sample_weight")
            if classes is None:
                continue
            labels = np.asarray(classes, int)
            for label in np.setdiff1d(labels[counts.any(axis=0)], labels[counts[fold]]):
                if label == 1 or family.needed is None:
                    what = family.needed or f"row of class {label}"
                    raise ValueError(f"fold {fold} holds out every {what}, and has none to fit")


def _plain(data: Data) -> Design:
    """The data in the layout of the losses, and otherwise as it was given."""
    return Design.of(data.replace(intercept=False, is_centred=False, standardize=False), False)


@jax.jit
def _dealt(shares: Array, classes: Array | None, key: Array | None, count: Array) -> Array:
    """Rows go to the folds in turn, class by class, and those without weight last."""
    rows = jnp.arange(len(shares), dtype=np.int32)
    keys = [rows if key is None else jax.random.permutation(key, rows)]
    if classes is not None:
        keys.append(classes.astype(np.int32))
    order = jnp.lexsort([*keys, (shares == 0).astype(np.int32)])
    return jnp.zeros_like(rows).at[order].set(rows % count)


def summary(data: Data, family: Family, folds: Folds, fits: GLMPath) -> CrossValidation:
    """From the `fits` for the folds' `weights`."""
    design, path = _plain(data), jax.tree.map(lambda leaf: leaf[0], fits)

    def deviance(held_out: Array, x: Array, intercept: Array) -> Array:
        z = each_output(design.A.forward, flatten(x), data.outputs) + intercept.reshape(-1, 1)
        return _held_out_deviance(family, design, z, held_out[None])

    masks = folds.held_out()
    deviances = jax.vmap(jax.vmap(deviance, (None, 0, 0)))(masks, fits.x[1:], fits.intercept[1:])
    weights = jnp.sum(jnp.where(masks, design.shares, 0), axis=1, keepdims=True)
    mean = jnp.sum(weights * deviances, axis=0)
    variance = jnp.sum(weights * (deviances - mean[None]) ** 2, axis=0)
    variance /= (jnp.count_nonzero(weights) - 1).astype(mean.dtype)
    error = jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))

    is_sound = jnp.all(has_derivative(fits.status), axis=0)
    scores = jnp.where((is_sound | ~jnp.any(is_sound)) & ~jnp.isnan(mean), mean, jnp.inf)
    best = jnp.argmin(scores)
    simplest = jnp.argmax(jnp.where(scores <= scores[best] + error[best], path.scales, 0))
    best, simplest = best.astype(np.int32), simplest.astype(np.int32)
    status = jnp.max(fits.status, axis=0)
    return CrossValidation(path, mean, error, best, simplest, status, jnp.asarray(folds.labels))


def _held_out_deviance(family: Family, design: Design, z: Array, held_out: Array) -> Array:
    """A loss that compares rows is scored by what the held-out ones add to that of the others.

    That is Verweij and van Houwelingen's rule, which also serves a fold of one row.
    """
    z, shares = z if design.offset is None else z + design.offset, design.shares

    def total(shares: Array) -> Array:
        return 2 * family.mean_excess(z, design.y, shares)

    own = jnp.where(held_out, shares, 0)
    added = total(shares) - total(shares - own) if family.is_relative else total(own)
    return added / jnp.where(jnp.sum(own) > 0, jnp.sum(own), 1)
