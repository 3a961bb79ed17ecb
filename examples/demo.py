"""Real data through both front doors: batches of lassos, and a loss written by hand."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer, load_digits, load_sample_image

import jaxcomp as jc


def timed(function: Callable[..., jc.Solution], *args: Any) -> Any:
    """Call twice, print both times and the statuses, and return the solution."""
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        solution = jax.block_until_ready(function(*args))
        seconds.append(time.perf_counter() - start)
    codes, counts = np.unique(solution.status, return_counts=True)
    tally = ", ".join(f"{n} {jc.Status(code).name}" for code, n in zip(codes, counts, strict=True))
    print(f"  status  {tally}")
    print(f"  time    {1000 * seconds[1]:.1f} ms, after {seconds[0]:.1f} s to compile")
    return solution


def patches_of(photograph: str) -> np.ndarray:
    """The 8×8 tiles of a photograph in grey, one to a row, each less its mean."""
    grey = load_sample_image(photograph).mean(axis=2)[:424] / 255
    tiles = grey.reshape(53, 8, 80, 8).swapaxes(1, 2).reshape(-1, 64)
    return tiles - tiles.mean(axis=1, keepdims=True)


def code_a_photograph() -> None:
    """Code each patch of one photograph by patches of another, with each way to run a batch."""
    others = patches_of("flower.jpg")
    atoms = np.random.default_rng(0).permutation(others[others.std(axis=1) > 0.01])[:256]
    atoms = jnp.asarray(atoms.T / np.linalg.norm(atoms, axis=1))
    signals, codes = jnp.asarray(patches_of("china.jpg")), []
    print(f"Sparse codes of a photograph's {len(signals)} patches over a 64×256 dictionary")
    for batching, home in (("sequential", "CPUs"), ("wide", "GPUs and TPUs")):
        print(f'  batching="{batching}", the default on {home}')
        solve = jax.vmap(functools.partial(jc.lasso, batching=batching), (None, 0, None))
        codes.append(timed(jax.jit(solve), atoms, signals, 0.05).x)
    same = jnp.all((codes[0] != 0) == (codes[1] != 0), axis=1).mean()
    difference = abs(codes[0] - codes[1]).max()
    print(f"  agree   to {difference:.1e}, on the same atoms in {same:.1%} of the patches")


def code_the_digits() -> None:
    """Write each digit as a sparse sum of others, and let those vote on its label."""
    images, labels = load_digits(return_X_y=True)
    images = jnp.asarray(images / np.linalg.norm(images, axis=1, keepdims=True))
    atoms, signals = images[:500].T, images[500:]
    print(f"Sparse codes of {len(signals)} digits over a 64×500 dictionary, in one vmapped call")
    solution = timed(jax.jit(jax.vmap(jc.lasso, (None, 0, None))), atoms, signals, 0.02)
    votes = solution.x @ jax.nn.one_hot(labels[:500], 10)
    print(f"  gap     at most {solution.gap.max():.1e}, on values near {solution.value.mean():.3f}")
    print(f"  codes   {jnp.count_nonzero(solution.x, axis=1).mean():.1f} non-zeros on average")
    print(
        f"  labels  {jnp.mean(votes.argmax(axis=1) == labels[500:]):.1%} right by the atoms' vote"
    )


def squared_hinge(params: dict[str, jax.Array], X: jax.Array, signs: jax.Array) -> jax.Array:
    margins = signs * (X @ params["weights"] + params["bias"])
    return jnp.mean(jax.nn.relu(1 - margins) ** 2)


def fit_a_classifier() -> None:
    """Any JAX function is a loss. Here the weights have an L1 penalty and the bias has none."""
    X, y = load_breast_cancer(return_X_y=True)
    X, signs = jnp.asarray((X - X.mean(axis=0)) / X.std(axis=0)), jnp.asarray(2.0 * y - 1)
    start = {"weights": jnp.zeros(30), "bias": 0.0}
    penalty = jc.prox.l1({"weights": 0.02, "bias": 0.0})
    print("A sparse support-vector classifier on the breast-cancer data")
    solution = timed(lambda: jc.minimize(squared_hinge, start, penalty, args=(X, signs)))
    weights, bias = solution.x["weights"], solution.x["bias"]
    print(f"  steps   {solution.num_steps}, to a residual of {solution.residual:.1e}")
    print(f"  model   {jnp.count_nonzero(weights)} of 30 features")
    print(f"  labels  {jnp.mean(signs * (X @ weights + bias) > 0):.1%} right on the training data")


if __name__ == "__main__":
    print(f"jaxcomp on {jax.devices()[0].device_kind}, in float32\n")
    code_a_photograph()
    print()
    code_the_digits()
    print()
    fit_a_classifier()
