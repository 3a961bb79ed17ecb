"""The estimated cost of a compiled program, read from its text."""

import dataclasses
import math
import re
from collections.abc import Iterator

import numpy as np

from benchmarks.accelerators.compilers import H100_BANDWIDTH

# From the data sheets.
TPU_CLOCK, TPU_BANDWIDTH = 1.5e9, 819e9
# Assumed. A launch is one from a CUDA graph, and a wait is a copy to the host and a new launch.
GPU_KERNEL_SECONDS, GPU_WAIT_SECONDS = 2e-6, 10e-6
# Assumed, for the gathers, scatters, sorts and library calls that the TPU compiler gives no figure:
# the least that it gives any access to main memory, and a price for each index and comparison.
TPU_CALL_CYCLES, TPU_INDEX_CYCLES, TPU_COMPARISON_CYCLES = 1800, 16, 1 / 256

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "while", "conditional"}
_PARTIAL = {"gather", "slice", "dynamic-slice"}
_IN_PLACE = {"scatter": 2, "dynamic-update-slice": 1}  # with the position of the update


@dataclasses.dataclass(frozen=True)
class Cost:
    """Cycles on a TPU, of which some are `assumed`; or bytes, kernels and host waits on a GPU."""

    cycles: float = 0
    assumed: float = 0
    bytes: float = 0
    kernels: float = 0
    waits: float = 0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(*np.add(dataclasses.astuple(self), dataclasses.astuple(other)).tolist())

    def __mul__(self, count: float) -> "Cost":
        return Cost(*(count * part for part in dataclasses.astuple(self)))

    @property
    def seconds(self) -> float:
        """The modelled time."""
        launches = self.kernels * GPU_KERNEL_SECONDS + self.waits * GPU_WAIT_SECONDS
        return self.cycles / TPU_CLOCK + self.bytes / H100_BANDWIDTH + launches


@dataclasses.dataclass(frozen=True)
class Body:
    """The program's entry, a loop's body or a branch.

    Attributes:
        name: the scopes that it was traced in.
        cost: of one pass, without the bodies inside it.
        passes: in the whole run.
        is_counted: whether it is a loop whose length the compiler knows.
        is_innermost: whether it holds no other body.
    """

    name: str
    cost: Cost
    passes: float
    is_counted: bool
    is_innermost: bool


@dataclasses.dataclass(frozen=True)
class _Operation:
    name: str
    type: str
    kind: str
    operands: list[str]
    rest: str

    def attribute(self, pattern: str) -> str:
        found = re.search(pattern, self.rest)
        return found[1] if found else ""


class Program:
    """The text of a compiled program for `device`."""

    def __init__(self, text: str, device: str) -> None:
        self._is_tpu = device.startswith("TPU")
        self._computations: dict[str, dict[str, _Operation]] = {}
        for line in re.sub(r"/\*.*?\*/", "", text).splitlines():
            if header := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
                current = self._computations["ENTRY" if header[1] else header[2]] = {}
            elif parts := re.match(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(.*)", line):
                name, type, kind, operands, rest = parts.groups()
                names = re.findall(r"%([^\s,]+)", operands)
                current[name] = _Operation(
                    name, type, kind, names, operands if kind == "constant" else rest
                )

    def total(self, counts: np.ndarray) -> Cost:
        """The cost of a run whose bodies ran as often as `Replay.run` counted."""
        return sum((body.cost * body.passes for body in self.bodies(counts)), Cost())

    def bodies(self, counts: np.ndarray) -> Iterator[Body]:
        """Every body in the program."""
        return self._walk(["ENTRY"], Body("", Cost(), 1, False, True), counts)

    def _walk(self, names: list[str], body: Body, counts: np.ndarray) -> Iterator[Body]:
        for operation in (each for name in names for each in self._computations[name].values()):
            if operation.kind not in ("while", "conditional"):
                continue
            scopes = operation.attribute(r'op_name="([^"]*)"')
            number = re.search(r"body_(\d+)/(while|cond)$", scopes)
            length = operation.attribute(r'"known_trip_count":\{"n":"(\d+)"')
            wait = Cost(waits=not (self._is_tpu or length))
            body = dataclasses.replace(body, cost=body.cost + wait, is_innermost=False)
            if operation.kind == "while":
                inner = [
                    operation.attribute(rf"{part}=%([^\s,]+)") for part in ("body", "condition")
                ]
                passes = counts[int(number[1])] if number else body.passes * self._length(inner[1])
                yield from self._walk(inner, Body(scopes, wait, passes, bool(length), True), counts)
                continue
            branches = re.findall(
                r"%([^\s,]+)", operation.attribute(r"computations=\{(.*?)\}")
            ) or [
                operation.attribute(rf"{side}_computation=%([^\s,]+)") for side in ("false", "true")
            ]
            for index, branch in enumerate(branches):
                passes = counts[int(number[1]) + index] if number else body.passes
                yield from self._walk([branch], Body(scopes, Cost(), passes, False, True), counts)
        price = self._on_tpu if self._is_tpu else self._on_gpu
        yield dataclasses.replace(body, cost=sum(map(price, names), body.cost))

    def _length(self, condition: str) -> int:
        """The passes of a loop that the compiler made itself, which counts up to a constant."""
        limits = [op for op in self._computations[condition].values() if op.kind == "constant"]
        return int(limits[0].attribute(r"^(\d+)") or 1) if limits else 1

    def _on_tpu(self, name: str) -> Cost:
        cycles = assumed = prefetched = 0.0
        operations = self._computations[name]
        for op in operations.values():
            if estimate := op.attribute(r'"estimated_cycles":"(\d+)"'):
                cycles += int(estimate)
            elif op.kind.endswith("-done"):
                prefetched += _bytes(op.type)
            elif op.kind == "sort":
                length = _shapes(op.type)[0][int(op.attribute(r"dimensions=\{(\d+)"))]
                comparisons = _bytes(op.type) / 4 * math.log2(length) ** 2 / 2
                assumed += TPU_CALL_CYCLES + TPU_COMPARISON_CYCLES * comparisons
            elif "kind=kCustom" in op.rest or "operand_layout_constraints" in op.rest:
                moved = self._traffic(op, operations) * TPU_CLOCK / TPU_BANDWIDTH
                types = [operations[operand].type for operand in op.operands]
                indices = min((_bytes(t) / 4 for t in types if t.startswith("s32")), default=0)
                assumed += TPU_CALL_CYCLES + moved + TPU_INDEX_CYCLES * indices
        # Copies to and from the chip's own memory run beside the computation.
        return Cost(max(cycles + assumed, prefetched * TPU_CLOCK / TPU_BANDWIDTH), assumed)

    def _on_gpu(self, name: str) -> Cost:
        operations = self._computations[name]
        kernels = [op for op in operations.values() if op.kind not in _FREE]
        return Cost(
            bytes=sum(self._traffic(op, operations) for op in kernels), kernels=len(kernels)
        )

    def _traffic(self, op: _Operation, around: dict[str, _Operation]) -> float:
        """The bytes read and written. Gathers and scatters touch only what they move."""
        if op.kind != "fusion":
            return _bytes(op.type) + sum(_bytes(around[name].type) for name in op.operands)
        inside = self._computations[op.attribute(r"calls=%([^\s,]+)")]

        def read(value: _Operation) -> float:
            total = 0.0
            for user in (each for each in inside.values() if value.name in each.operands):
                first = user.operands[0] == value.name
                if user.kind == "bitcast":
                    total += read(user)
                elif not (first and user.kind in _IN_PLACE):
                    total += _bytes(user.type if first and user.kind in _PARTIAL else value.type)
            return min(total, _bytes(value.type))

        written = _bytes(op.type)
        for each in inside.values():
            if each.kind in _IN_PLACE:
                update = inside[each.operands[_IN_PLACE[each.kind]]]
                written = max(written - _bytes(each.type), 0) + _bytes(update.type)
        return written + sum(read(each) for each in inside.values() if each.kind == "parameter")


def _shapes(type: str) -> list[list[int]]:
    return [[int(n) for n in re.findall(r"\d+", sizes)] for sizes in re.findall(r"\[(.*?)\]", type)]


def _bytes(type: str) -> float:
    widths = [int(bits or 8) / 8 for bits in re.findall(r"[a-z](\d*)\[", type)]
    return sum(width * math.prod(shape) for width, shape in zip(widths, _shapes(type), strict=True))
