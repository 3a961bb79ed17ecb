"""Learn a dictionary end to end, by backpropagating through a batch of lasso solves.

The task is to denoise scikit-learn's handwritten digits. A noisy image is coded as a sparse
combination of atoms, and that combination is the estimate. The loss compares it with the clean
image, so it is not the lasso's own objective, and its gradient needs the codes' derivatives. The
dictionary starts as a sample of the training images, and the penalty is learned along with it.

Run it with `python examples/learn_dictionary.py`. It needs scikit-learn. An argument, `wide` or
`sequential`, picks the batching; both train alike.
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import jaxcomp as jc

ATOMS, BATCH, NOISE = 96, 128, 0.3
Params = dict[str, jax.Array]


def denoise(params: Params, noisy: jax.Array, batching: str | None) -> tuple[jax.Array, jax.Array]:
    """The estimates of the clean images, and their codes."""
    atoms = params["atoms"] / jnp.linalg.norm(params["atoms"], axis=0, keepdims=True)
    solve = jax.vmap(functools.partial(jc.lasso, batching=batching), (None, 0, None))
    codes = solve(atoms, noisy, jnp.exp(params["log_lam"])).x
    return codes @ atoms.T, codes


@functools.partial(jax.jit, static_argnums=0)
def measure(
    batching: str | None, params: Params, noisy: jax.Array, clean: jax.Array
) -> tuple[tuple, Params]:
    """The mean squared error and the mean number of atoms in use, and the error's gradient."""

    def loss(params: Params) -> tuple[jax.Array, jax.Array]:
        estimates, codes = denoise(params, noisy, batching)
        return jnp.mean((estimates - clean) ** 2), jnp.count_nonzero(codes) / len(codes)

    return jax.value_and_grad(loss, has_aux=True)(params)


def main(batching: str | None = None, steps: int = 300) -> tuple[float, float]:
    """Train, and return the held-out errors of the first dictionary and of the last."""
    rng = np.random.default_rng(0)
    images = rng.permutation(load_digits().data / 16).astype(np.float32)
    held_out, training = np.split(images, [3 * BATCH])
    mean = training.mean(axis=0)
    held_out, training = held_out - mean, training - mean

    def with_noise(clean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return clean + NOISE * rng.standard_normal(clean.shape, np.float32), clean

    tests = [with_noise(batch) for batch in np.split(held_out, 3)]

    def judge(params: Params) -> tuple[float, float]:
        return tuple(
            np.mean([measure(batching, params, *batch)[0] for batch in tests], axis=0).tolist()
        )

    atoms = training[:ATOMS].T / np.linalg.norm(training[:ATOMS], axis=1)
    starts = [{"atoms": atoms, "log_lam": np.float32(v)} for v in np.linspace(-2.5, 0.5, 13)]
    before = min(map(judge, starts))  # The baseline may even choose its lam on the held-out images.

    params = {"atoms": atoms, "log_lam": np.log(np.float32(NOISE))}
    optimizer = optax.adam(optax.cosine_decay_schedule(0.02, steps))
    state = optimizer.init(params)
    for step in range(steps):
        (error, _), gradient = measure(batching, params, *with_noise(rng.choice(training, BATCH)))
        updates, state = optimizer.update(gradient, state)
        params = optax.apply_updates(params, updates)
        if step % 50 == 0:
            print(f"step {step:3}: training error {error:.4f}")

    after = judge(params)
    print(f"Held-out error, from noise of variance {NOISE**2:.4f}:")
    for name, (error, used) in (("sampled", before), ("learned", after)):
        print(f"  {name} dictionary {error:.4f}, with {used:.1f} atoms an image")
    return before[0], after[0]


if __name__ == "__main__":
    main(*sys.argv[1:2])
