"""How the iterations grow with the condition number κ: (5.4) and Section 5.3 against (3.15)."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

import jaxcomp as jc
from benchmarks.paper import markdown

# Each is built from the true convexity parameter, which only two of them use.
METHODS: dict[str, Callable[[float], jc.Method]] = {
    "PrimalGradient()": lambda mu: jc.PrimalGradient(),
    "StronglyConvex(mu)": lambda mu: jc.StronglyConvex(mu),
    "Restarted(mu=mu)": lambda mu: jc.Restarted(mu=mu),
    "AdaptiveConvexity()": lambda mu: jc.AdaptiveConvexity(),
}
_SIZE = 64
_HALVINGS = 30


@dataclasses.dataclass(frozen=True)
class Growth:
    """For each method, its iterations at each of `kappas`; infinite if it did not converge."""

    kappas: np.ndarray
    iterations: dict[str, np.ndarray]

    def exponent(self, method: str) -> float:
        """The p for which iterations ∝ κᵖ fits best."""
        return float(np.polyfit(np.log(self.kappas), np.log(self.iterations[method]), 1)[0])

    def __str__(self) -> str:
        header = ["method", *(f"κ = 1e{np.log10(kappa):g}" for kappa in self.kappas), "exponent"]
        rows = [
            [f"`{method}`", *map(markdown.count, counts), f"{self.exponent(method):.2f}"]
            for method, counts in self.iterations.items()
        ]
        return (
            "### Growth with the condition number\n\n"
            f"Iterations to reduce φ − φ\\* by 2^-{_HALVINGS}, for a quadratic in {_SIZE} "
            "non-negative variables.\n\n" + markdown.render(header, rows)
        )

    _repr_markdown_ = __str__


def _quadratic(x: jax.Array, curvature: jax.Array, target: jax.Array) -> jax.Array:
    return jnp.sum(curvature * (x - target) ** 2) / 2


def iterations(method: str, kappa: float) -> float:
    """The iterations on a quadratic with curvatures from 1/κ to 1, a quarter of its bounds active.

    Each free variable starts with the same share of the error, so the flattest cannot be ignored.
    """
    curvature = np.geomspace(1 / kappa, 1, _SIZE)
    target = np.where(np.arange(_SIZE) % 4 == 1, -1, 1) / np.sqrt(curvature)
    with jax.enable_x64(True):
        solution = jc.minimize(
            _quadratic,
            2 * abs(target),
            jc.prox.non_negative(),
            args=(curvature, target),
            method=METHODS[method](1 / kappa),
            optimal_value=np.sum(target < 0) / 2,
            tol=2.0**-_HALVINGS,
            max_steps=10**8,
        )
        return int(solution.num_steps) if solution.converged else np.inf


def growth(kappas: Sequence[float] = (1e2, 1e3, 1e4, 1e5, 1e6)) -> Growth:
    """Run each of `METHODS` at each condition number."""
    counts = {method: np.array([iterations(method, k) for k in kappas]) for method in METHODS}
    return Growth(np.array(kappas), counts)
