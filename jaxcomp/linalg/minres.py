"""Symmetric linear systems that are indefinite, by Paige and Saunders's MINRES."""

import jax.numpy as jnp
from jax import Array

from jaxcomp.core import control, tree
from jaxcomp.core.struct import Struct
from jaxcomp.core.tree import PyTree
from jaxcomp.linalg.jacobians import Product


class _Run(Struct):
    """Lanczos's recurrence, and the rotations that keep its matrix triangular.

    Attributes:
        basis, last_basis: the last two Lanczos vectors, before preconditioning.
        image: `basis` preconditioned.
        beta: the norm that `basis` was divided by.
        rotations: the cosines and sines of the last two, the later first.
        moves: the last two directions in which x moved, the later first.
        residual: its preconditioned norm, with a sign.
    """

    x: PyTree
    basis: PyTree
    last_basis: PyTree
    image: PyTree
    beta: Array
    rotations: tuple[Array, Array, Array, Array]
    moves: tuple[PyTree, PyTree]
    residual: Array
    steps: Array


def minres(matvec: Product, precondition: Product, b: PyTree, tol: Array, limit: int) -> PyTree:
    """An x at which the residual is `tol` of b, or the last if the iterations end before that.

    The system may be singular if it has a solution. `precondition` must be positive definite.
    """

    def normalised(v: PyTree) -> tuple[PyTree, PyTree, Array]:
        image = precondition(v)
        beta = jnp.sqrt(jnp.maximum(tree.inner(v, image), 0))
        v, image = tree.scale(jnp.where(beta > 0, 1 / beta, 0), (v, image))
        return v, image, beta

    def advance(run: _Run) -> _Run:
        v = tree.add_scaled(matvec(run.image), -run.beta, run.last_basis)
        alpha = tree.inner(run.image, v)
        basis, image, beta = normalised(tree.add_scaled(v, -alpha, run.basis))

        (c, s, last_c, last_s), (move, last_move) = run.rotations, run.moves
        above, bent = c * last_c * run.beta + s * alpha, c * alpha - s * last_c * run.beta
        pivot = jnp.hypot(bent, beta)
        new = tree.add_scaled(
            tree.add_scaled(run.image, -above, move), -last_s * run.beta, last_move
        )
        new = tree.scale(1 / pivot, new)
        return _Run(
            x=tree.add_scaled(run.x, bent / pivot * run.residual, new),
            basis=basis,
            last_basis=run.basis,
            image=image,
            beta=beta,
            rotations=(bent / pivot, beta / pivot, c, s),
            moves=(new, move),
            residual=-beta / pivot * run.residual,
            steps=run.steps + 1,
        )

    basis, image, norm = normalised(b)
    zeros, zero, one = tree.zeros_like(b), jnp.zeros_like(norm), jnp.ones_like(norm)
    rest = zero, (one, zero, one, zero), (zeros, zeros), norm, jnp.int32(0)
    return control.while_loop(
        lambda run: (abs(run.residual) > tol * norm) & (run.steps < limit),
        advance,
        _Run(zeros, basis, zeros, image, *rest),
    ).x
