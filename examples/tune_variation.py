"""Learn the strength of total variation for a noisy photograph, by gradient descent.

The denoised picture is the solution of a `minimize`, and its error is differentiated through that
solve. The strength is learned on one part of one of scikit-learn's sample photographs, where the
clean picture is known, and then applied to another part.

Run it with `python examples/tune_variation.py`, which writes tune_variation.png. It needs
scikit-learn, Pillow and matplotlib.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image

import jaxcomp as jc


@jax.jit
def denoise(noisy: jax.Array, strength: jax.Array) -> jax.Array:
    """The minimiser of ½‖x − noisy‖² + strength·TV(x), with x between black and white."""
    penalties = [jc.prox.box(0, 1), jc.prox.image_variation(strength)]
    return jc.minimize(lambda x: jnp.sum((x - noisy) ** 2) / 2, noisy, penalties).x


def decibels(picture: jax.Array, clean: jax.Array) -> jax.Array:
    """The peak signal-to-noise ratio. Higher is better."""
    return -10 * jnp.log10(jnp.mean((picture - clean) ** 2))


@jax.jit
@jax.value_and_grad
def quality_and_slope(log_strength: jax.Array, noisy: jax.Array, clean: jax.Array) -> jax.Array:
    """That of the denoised picture."""
    return decibels(denoise(noisy, jnp.exp(log_strength)), clean)


def main(steps: int = 12, side: int = 160, path: str = "tune_variation.png") -> list[float]:
    """Learn, draw, and return the held-out quality: noisy, with the first guess, and learned."""
    photo = load_sample_image("china.jpg").mean(axis=2, dtype=np.float32) / 255
    noisy = photo + 0.1 * np.random.default_rng(0).standard_normal(photo.shape, np.float32)
    centres, half = [(280, 210), (110, 180)], side // 2
    train, test = (np.s_[i - half : i + half, j - half : j + half] for i, j in centres)

    strengths, qualities = [np.float32(0.4)], []
    for step in range(steps):
        quality, slope = quality_and_slope(np.log(strengths[-1]), noisy[train], photo[train])
        print(f"step {step:2}: strength {strengths[-1]:.4f}, {quality:.2f} dB")
        qualities.append(quality)
        strengths.append(np.float32(strengths[-1] * np.exp(0.15 * slope)))

    pictures = {
        "noisy": noisy[test],
        f"first guess, {strengths[0]:.2g}": denoise(noisy[test], strengths[0]),
        f"learned, {strengths[-1]:.2g}": denoise(noisy[test], strengths[-1]),
    }
    found = [float(decibels(picture, photo[test])) for picture in pictures.values()]
    figure, (descent, *panels) = plt.subplots(1, 4, figsize=(12, 3.2), layout="constrained")
    descent.plot(strengths[:-1], qualities, "o-")
    descent.set(xlabel="strength", ylabel="dB on the training part", title="gradient steps")
    for panel, (title, picture), quality in zip(panels, pictures.items(), found, strict=True):
        panel.imshow(picture, cmap="gray", vmin=0, vmax=1)
        panel.set(title=f"{title}: {quality:.1f} dB", xticks=[], yticks=[])
    figure.savefig(path, dpi=80)
    return found


if __name__ == "__main__":
    main()
