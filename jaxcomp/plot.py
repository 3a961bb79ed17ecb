"""Convergence curves, regularisation paths and their held-out deviance, drawn with matplotlib."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcomp.core import inputs
from jaxcomp.core.solution import Solution, Status, describe_statuses
from jaxcomp.linear_model.solution import CrossValidation, GLMPath, LassoPath, LassoSolution

try:
    from matplotlib import pyplot, ticker
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("jaxcomp.plot needs matplotlib: install the extra `plot`") from error

__all__ = ["convergence", "cv", "path"]

_X_LABELS = {
    "steps": "iterations",
    "f": "values of f",
    "grad": "gradients of f",
    "prox": "proxes",
}
_Y_LABELS = {"residual": "residual", "value": "objective", "lipschitz": "Lipschitz estimate"}
_MOST_NAMED = 10  # The default colours repeat after this many.


def convergence(
    solutions: Solution | Mapping[str, Solution],
    *,
    x: str = "steps",
    y: str = "residual",
    optimal_value: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the history of each solution, and return the axes.

    The members of a batch share a colour. A cross marks the end of a solve that did not converge.

    Args:
        solutions: a solution with `history=True`, or a dict from labels to several.
        x: "steps", or the oracle calls to count: "f", "grad" or "prox".
        y: "residual", "value" or "lipschitz".
        optimal_value: with `y="value"`, φ* to subtract: a number, or one for each batch member.
        ax: the axes to draw on; `None` makes a new figure.
    """
    for name, choice, choices in (("x", x, _X_LABELS), ("y", y, _Y_LABELS)):
        if choice not in choices:
            raise ValueError(f"{name} must be one of {', '.join(choices)}, got {choice!r}")
    if optimal_value is not None and y != "value":
        raise ValueError("optimal_value needs y='value'")
    named = dict(solutions) if isinstance(solutions, Mapping) else {"": solutions}
    if not named:
        raise ValueError("solutions is empty")
    curves = [_curves(solution, x, y, optimal_value) for solution in named.values()]

    positive = any(np.any(up > 0) for members in curves for _, up in members)
    logarithmic = positive and (y != "value" or optimal_value is not None)

    ax = _axes(ax)
    for (name, solution), members in zip(named.items(), curves, strict=True):
        statuses = np.ravel(solution.status)
        label = str(name)
        if np.any(statuses != Status.CONVERGED):
            label = f"{label} ({describe_statuses(solution.status).strip('<>')})".strip()
        style: dict[str, Any] = {"label": label or None}
        if len(members) > 1:
            style |= {"linewidth": 1, "alpha": 0.6}
        for (across, up), status in zip(members, statuses, strict=True):
            marker = "." if status == Status.CONVERGED else "x"
            visible = np.flatnonzero(np.isfinite(up) & ((up > 0) | (not logarithmic)))
            (line,) = ax.plot(across, up, marker=marker, markevery=visible[-1:].tolist(), **style)
            style |= {"color": line.get_color(), "label": None}

    y_label = _Y_LABELS[y] if optimal_value is None else "objective − optimal value"
    if y == "residual" and all(isinstance(each, LassoSolution) for each in named.values()):
        y_label = "residual (by default, the duality gap)"
    ax.set(xlabel=_X_LABELS[x], ylabel=y_label)
    ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    if logarithmic:
        ax.set_yscale("log", nonpositive="mask")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper right")
    return ax


def path(
    solution: LassoPath | GLMPath, *, names: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw each coefficient of a path against lam or the penalty's scale, and return the axes.

    Coefficients that are always zero are left out, complex ones are drawn as moduli, and a dotted
    line marks each point that did not converge. With a weight for each column there is no one lam,
    so the points are numbered instead.

    Args:
        solution: what `lasso_path` returned, or `glm_path` for a single output.
        names: a name for each column. The legend has the ten that reach the largest size.
        ax: the axes to draw on; `None` makes a new figure.
    """
    if not isinstance(solution, LassoPath | GLMPath):
        kind = type(solution).__name__
        raise TypeError(f"solution must come from lasso_path or glm_path, got {kind}")
    _require_concrete("solution", solution)
    weight, grid = (
        ("lam", solution.lams) if isinstance(solution, LassoPath) else ("scale", solution.scales)
    )
    coefficients, lams = np.asarray(solution.x), np.asarray(grid)
    if coefficients.ndim != 2:
        raise ValueError("solution is a batch of paths, or has several outputs: pick one first")
    labels = None if names is None else list(map(str, names))
    if labels is not None and len(labels) != coefficients.shape[1]:
        raise ValueError(f"names must have {coefficients.shape[1]} entries, got {len(labels)}")
    is_complex = np.iscomplexobj(coefficients)
    coefficients = abs(coefficients) if is_complex else coefficients
    across = lams if lams.ndim == 1 else np.arange(len(lams))
    order = np.argsort(across)
    peaks = np.fmax.reduce(abs(coefficients), axis=0)
    active = np.argsort(-peaks, kind="stable")[: np.count_nonzero(peaks > 0)]

    ax = _axes(ax)
    ax.axhline(0, color="black", linewidth=0.6)
    for rank, column in enumerate(active):
        style: dict[str, Any] = {"label": labels and labels[column]}
        if rank >= _MOST_NAMED:
            style = {"color": "0.7", "linewidth": 0.7, "zorder": 1}
        marker = "." if len(lams) == 1 else None
        ax.plot(across[order], coefficients[order, column], marker=marker, **style)
    for index, place in enumerate(across[np.asarray(solution.status) != Status.CONVERGED]):
        ax.axvline(place, color="0.4", linestyle=":", label=None if index else "not converged")

    ax.set_ylabel("|coefficient|" if is_complex else "coefficient")
    ax.set_xlabel(weight if lams.ndim == 1 else "point of the path")
    if lams.ndim == 1:
        if np.all(lams > 0):
            ax.set_xscale("log")
        elif np.any((lams > 0) & (lams < np.inf)):
            ax.set_xscale("symlog", linthresh=lams[lams > 0].min())
            ax.set_xlim(0, lams[lams < np.inf].max())
        ax.xaxis.set_inverted(True)  # The path then runs from left to right.
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax


def cv(result: CrossValidation, *, ax: Axes | None = None) -> Axes:
    """Draw the held-out deviance and its standard error against the scale, and return the axes.

    Lines mark the best scale and the simplest, with their numbers of features. A cross marks each
    scale at which some fit did not converge.

    Args:
        result: what `glm_cv` returned.
        ax: the axes to draw on; `None` makes a new figure.
    """
    if not isinstance(result, CrossValidation):
        raise TypeError(f"result must come from glm_cv, got {type(result).__name__}")
    _require_concrete("result", result)
    if np.ndim(result.best):
        raise ValueError("result is a batch: pick one first")
    order = np.argsort(np.asarray(result.scales))
    scales, mean, error, status = (
        np.asarray(values)[order]
        for values in (result.scales, result.deviance, result.standard_error, result.status)
    )

    ax = _axes(ax)
    (line,) = ax.plot(scales, mean, marker=".")
    ax.fill_between(scales, mean - error, mean + error, color=line.get_color(), alpha=0.2)
    if np.any(failed := status != Status.CONVERGED):
        ax.plot(scales[failed], mean[failed], "x", color="0.2", label="not converged")
    for name, index, style in (("best", result.best, "--"), ("simplest", result.simplest, ":")):
        x = np.asarray(result.path.x[index])
        kept = np.count_nonzero(x.reshape(len(x), -1).any(axis=1))
        label = f"{name}: {kept} of {len(x)} features"
        ax.axvline(float(result.scales[index]), color="black", linestyle=style, label=label)
    ax.set(xlabel="scale", ylabel="held-out deviance", xscale="log")
    ax.xaxis.set_inverted(True)
    ax.legend()
    return ax


def _curves(solution: Any, x: str, y: str, optimal_value: Any) -> list[tuple[Any, Any]]:
    """The points to draw for each member of a solution."""
    if not isinstance(solution, Solution):
        raise TypeError(
            f"solutions must be a Solution or a dict of them, got {type(solution).__name__}"
        )
    if solution.history is None:
        raise ValueError("solutions must have a history: solve with history=True")
    _require_concrete("solutions", solution)
    steps = np.asarray(solution.num_steps)
    up = np.asarray(getattr(solution.history, y), np.float64)
    if optimal_value is not None:
        if np.shape(optimal_value) not in ((), steps.shape):
            raise ValueError(f"optimal_value must be a number or have shape {steps.shape}")
        up = up - np.asarray(optimal_value)[..., None]
    across = np.broadcast_to(np.arange(1, up.shape[-1] + 1), up.shape)
    if x != "steps":
        across = np.asarray(getattr(solution.history.counts, x))
    return [(across[at][: steps[at]], up[at][: steps[at]]) for at in np.ndindex(steps.shape)]


def _require_concrete(name: str, solution: Any) -> None:
    if inputs.is_traced(solution):
        raise TypeError(f"{name} is traced: return it from the transformed function, then plot it")


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        _, ax = pyplot.subplots(layout="constrained")
        ax.grid(alpha=0.25)
    return ax
