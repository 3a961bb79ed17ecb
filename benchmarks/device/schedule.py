"""Run each row in a process of its own: many compile at once, and one at a time is timed.

A crash or a hang then costs one row. This process never opens the device, which a TPU would
refuse to share.
"""

import collections
import contextlib
import multiprocessing
import os
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple

import jax

from benchmarks.device.row import Bench, Result, Row

# Rows hold closures, which cannot be sent to a process, so each process makes them again.
Catalogue = Callable[[], dict[str, Row]]

TURN = 3.0  # seconds of the deadline kept for each row that waits to be timed
_READY = "ready"
# Processes are forked from a server that has made the imports but has not started JAX's threads.
_PROCESSES = multiprocessing.get_context("forkserver")
_PROCESSES.set_forkserver_preload(["benchmarks.device.catalogue"])


class Limits(NamedTuple):
    """What a run may use.

    Attributes:
        workers: how many rows may compile at once.
        alive: how many may hold the device, including those that wait to be timed.
        deadline: when all must end, by `time.monotonic`.
        patience: the seconds that a row may work without a word.
    """

    workers: int
    alive: int
    deadline: float
    patience: float


def _work(catalogue: Catalogue, name: str, options: dict[str, Any], parent: Connection) -> None:
    def wait_for_quiet() -> None:
        parent.send(_READY)
        parent.recv()

    try:
        row = catalogue()[name]
        jax.config.update("jax_enable_x64", row.dtype == "float64")
        result = row.run(Bench(options, wait_for_quiet))
    except Exception as error:
        summary = f"{type(error).__name__}: {error}".splitlines()[0]
        result = {"failure": summary, "traceback": traceback.format_exc()}
    parent.send(result)


class _Job:
    """A row's process, as its parent sees it."""

    def __init__(self, catalogue: Catalogue, name: str, options: dict[str, Any]) -> None:
        self.name, self.since = name, time.monotonic()
        self.pipe, theirs = _PROCESSES.Pipe()
        arguments = catalogue, name, options, theirs
        self.process = _PROCESSES.Process(target=_work, args=arguments, daemon=True)
        self.process.start()
        theirs.close()  # Otherwise a crash would not end the pipe.

    def hear(self, until: float) -> Result | None:
        """Its result, or `None` if it now waits to be timed. With a result the process is gone."""
        try:
            if self.pipe.poll(max(0, until - time.monotonic())):
                message = self.pipe.recv()
            else:
                message = {"failure": f"stopped after {time.monotonic() - self.since:.0f} s"}
        except (EOFError, ConnectionError):
            self.process.join()
            message = {"failure": f"its process ended with status {self.process.exitcode}"}
        if message == _READY:
            return None
        self.process.kill()
        self.process.join()
        return {"name": self.name} | message

    def release(self) -> None:
        """Let it be timed."""
        self.since = time.monotonic()
        # If it has died meanwhile, `hear` says so.
        with contextlib.suppress(ConnectionError):
            self.pipe.send(_READY)


def run(
    catalogue: Catalogue, names: Sequence[str], limits: Limits, options: dict[str, Any]
) -> Iterator[Result]:
    """A result for each name, as soon as it is known.

    Nothing compiles while a row is timed: a GPU's compiler runs kernels to tune them, and its
    loops wait for the host.
    """
    pending = collections.deque(names)
    while pending and time.monotonic() < limits.deadline:
        ready: list[_Job] = []
        yield from _prepare(
            lambda: _Job(catalogue, pending.popleft(), options), pending, ready, limits
        )
        for job in ready:
            job.release()
            result = job.hear(min(limits.deadline, job.since + limits.patience))
            assert result is not None, "a row may wait only once"
            yield result
    for name in pending:
        yield {"name": name, "failure": "not started before the deadline"}


def _prepare(
    start: Callable[[], _Job], pending: Sequence[str], ready: list[_Job], limits: Limits
) -> Iterator[Result]:
    """Run rows until each has ended or is in `ready`, and there is no room or time for more."""
    busy: list[_Job] = []
    while True:
        last_call = limits.deadline - TURN * len(ready)
        room = min(limits.workers, limits.alive - len(ready))
        while pending and len(busy) < room and time.monotonic() < last_call:
            busy.append(start())
        if not busy:
            return
        until = min(last_call, busy[0].since + limits.patience)
        heard = wait([job.pipe for job in busy], max(0, until - time.monotonic()))
        # If none has spoken, the oldest has run out of time.
        job = next((job for job in busy if job.pipe in heard), busy[0])
        busy.remove(job)
        if result := job.hear(until):
            yield result
        else:
            ready.append(job)


def configure() -> None:
    """Let processes share the device and the cores. This must precede the first `run`."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
