"""adelie as a peer. It needs NumPy 1, so it runs in a process and an environment of its own."""

import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from benchmarks.glm_problems import GROUP, Workload

PYTHON = os.environ.get("ADELIE_PYTHON")


def version() -> str:
    """That of adelie under `PYTHON`."""
    script = "import importlib.metadata as m; print(m.version('adelie'))"
    return subprocess.check_output([PYTHON, "-c", script], text=True).strip()


class Worker:
    """A process that holds one workload. As an array, it is the coefficients that it last found.

    So a timed call costs two lines through a pipe, and no transfer of data.
    """

    def __init__(self, work: Workload) -> None:
        self._folder = tempfile.TemporaryDirectory()
        self._path = Path(self._folder.name)
        arrays = {"y": work.y, "lams": work.lams, "loss": work.loss, "folds": work.folds}
        arrays["group"] = GROUP if work.penalty == "groups" else 1
        if scipy.sparse.issparse(work.X):
            scipy.sparse.save_npz(self._path / "X.npz", work.X, compressed=False)
        else:
            arrays["X"] = np.asfortranarray(work.X)
        if work.weights is not None:
            arrays["weights"] = work.weights
        np.savez(self._path / "workload.npz", **arrays)
        command = [PYTHON, "-I", Path(__file__).with_name("worker.py"), self._path]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = subprocess.Popen(command, **pipes, text=True)
        self._wait()

    def ask(self, *words: Any) -> "Worker":
        """Send a command of `worker.py`, and wait until it is done."""
        print(*words, file=self._process.stdin, flush=True)
        self._wait()
        return self

    def _wait(self) -> None:
        if self._process.stdout.readline() != "ready\n":
            raise RuntimeError("adelie's process failed")

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        self.ask("save")
        return np.load(self._path / "fits.npy").astype(dtype)


def solvers(work: Workload, cores: int) -> Iterator[tuple[str, Callable[[float], Worker]]]:
    """Its variants. With several outputs, it penalises only whole rows."""
    if not PYTHON or (work.y.ndim == 2 and work.penalty != "rows"):
        return
    worker, (rows, columns) = Worker(work), work.X.shape
    yield "adelie", lambda tol: worker.ask("naive", tol, 1)
    yield "adelie (threads)", lambda tol: worker.ask("naive", tol, cores)
    if work.loss == "least_squares" and work.y.ndim == 1 and rows > columns and not work.folds:
        yield "adelie (Gram)", lambda tol: worker.ask("gram", tol, 1)
