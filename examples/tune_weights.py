"""Tune a penalty weight for each of 64 features, by the gradient of a validation loss.

The task is to fill in the missing half of the pixels of a photograph. In each 8×8 patch, a lasso
fits cosines to the pixels that are known. Some frequencies deserve a heavier penalty than others,
and 64 weights are far too many for a grid search. They are tuned on one of scikit-learn's sample
photographs and judged on the other, against the best single weight for the first.

Run it with `python examples/tune_weights.py`. It needs scikit-learn and Pillow.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.fft
from sklearn.datasets import load_sample_image

import jaxcomp as jc

SIDE = 8
_waves = scipy.fft.idct(np.eye(SIDE), axis=0, norm="ortho")
COSINES = np.kron(_waves, _waves).astype(np.float32)  # a column for each feature
KNOWN, MISSING = np.split(np.random.default_rng(0).permutation(SIDE**2), 2)


def load_patches(name: str, count: int) -> np.ndarray:
    """Grey patches from random places, each less the mean of its known pixels."""
    image = load_sample_image(name).mean(axis=2, dtype=np.float32) / 255
    windows = np.lib.stride_tricks.sliding_window_view(image, (SIDE, SIDE))
    rng = np.random.default_rng(0)
    rows, columns = (rng.integers(size, size=count) for size in windows.shape[:2])
    patches = windows[rows, columns].reshape(count, -1)
    return patches - patches[:, KNOWN].mean(axis=1, keepdims=True)


@jax.jit
@jax.value_and_grad
def error_and_gradient(log_weights: jax.Array, patches: jax.Array) -> jax.Array:
    """The mean squared error on the missing pixels. Its gradient goes through every solve."""
    solve = jax.vmap(jc.lasso, (None, 0, None))
    codes = solve(COSINES[KNOWN], patches[:, KNOWN], jnp.exp(log_weights)).x
    return jnp.mean((codes @ COSINES[MISSING].T - patches[:, MISSING]) ** 2)


def main(steps: int = 60, count: int = 512) -> tuple[float, float]:
    """Tune, and return the held-out error with the best single weight and with the tuned ones."""
    validation, held_out = load_patches("china.jpg", count), load_patches("flower.jpg", count)
    uniform = [np.full(SIDE**2, np.log(lam), np.float32) for lam in np.geomspace(1e-3, 1, 13)]
    single = min(uniform, key=lambda log_weights: error_and_gradient(log_weights, validation)[0])

    optimizer = optax.adam(optax.cosine_decay_schedule(0.2, steps))
    tuned, state = single, optimizer.init(single)
    for step in range(steps):
        error, gradient = error_and_gradient(tuned, validation)
        updates, state = optimizer.update(gradient, state)
        tuned = optax.apply_updates(tuned, updates)
        if step % 10 == 0:
            print(f"step {step:3}: validation error {error:.2e}")

    before, after = (float(error_and_gradient(w, held_out)[0]) for w in (single, tuned))
    print("Weights, from low frequencies at the top left to high ones at the bottom right:")
    print(np.array2string(np.exp(tuned).reshape(SIDE, SIDE), precision=3, suppress_small=True))
    print(f"Held-out error: {before:.2e} with lam = {np.exp(single[0]):.3f}, {after:.2e} tuned")
    return before, after


if __name__ == "__main__":
    main()
