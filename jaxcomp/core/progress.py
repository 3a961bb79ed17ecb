"""A tqdm bar for a compiled loop. None of this is in the program unless it was asked for."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import io_callback

from jaxcomp.core import control
from jaxcomp.core.solution import describe_statuses
from jaxcomp.core.struct import Struct

_open_bars: dict[int, Any] = {}
_numbers = itertools.count()


class Bar(Struct):
    """A handle on a bar. Each callback takes the last one's result, which keeps them in order.

    Attributes:
        number: the bar's key on the host.
        passes: how often `show` has been called.
        due: the pass at which the host next hears of it.
    """

    number: Array
    passes: Array
    due: Array

    @staticmethod
    def open(total: Array, member: Array) -> "Bar":
        """A new bar. Under `vmap` a whole batch shares it, and it shows the worst residual."""
        try:
            from tqdm.auto import tqdm
        except ImportError as error:
            raise ImportError("progress=True needs tqdm; please install it") from error

        def create(total: np.ndarray, _: np.ndarray) -> int:
            number = next(_numbers) % 2**31
            _open_bars[number] = tqdm(total=int(total.max()), desc="jaxcomp", unit="step")
            return number

        return Bar(_on_host(create, total, member), jnp.int32(0), jnp.int32(1))

    def show(self, steps: Array, residual: Array) -> "Bar":
        """Report a pass. Reports thin out as the solve goes on, since each costs a round trip."""
        passes = self.passes + 1
        due = control.any_in_batch(passes >= self.due)
        number = control.cond(
            due, lambda: _on_host(_update, self.number, steps, residual), lambda: self.number
        )
        return Bar(
            number, passes, jnp.where(due, passes + 1 + jnp.minimum(passes // 8, 50), self.due)
        )

    def close(self, steps: Array, residual: Array, status: Array) -> None:
        """Show how the solve ended."""
        # Unlike the others, nothing uses this call's result, so it must be declared an effect.
        io_callback(_close, None, _on_host(_update, self.number, steps, residual, status))


def _update(number: np.ndarray, steps: np.ndarray, residual: np.ndarray, *status: Any) -> int:
    if (bar := _open_bars.get(int(number.max()))) is not None:
        worst = np.fmax.reduce(residual, axis=None)
        summary = ", ".join([f"residual {worst:.1e}", *map(describe_statuses, status)])
        bar.set_postfix_str(summary, refresh=False)
        bar.update(int(steps.max()) - bar.n)
    return int(number.max())


def _close(number: np.ndarray) -> None:
    if (bar := _open_bars.pop(int(number), None)) is not None:
        bar.total = bar.n
        bar.close()


def _on_host(function: Callable[..., int], *args: Array) -> Array:
    """Call `function` once, with whole batches for arguments if there is a batch."""

    @jax.custom_batching.custom_vmap
    def call(*args: Array) -> Array:
        def run(*values: Array) -> np.ndarray:
            return np.asarray(function(*map(np.asarray, values)), np.int32)

        return jax.pure_callback(run, jax.ShapeDtypeStruct((), np.int32), *args)

    @call.def_vmap
    def _(size: int, batched: list[bool], *args: Array) -> tuple[Array, bool]:
        return call(*args), False

    return call(*args)
