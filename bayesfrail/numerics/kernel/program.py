"""Turn a tape into the machine's instructions.

Only the operations that lead to the results are kept. A product that only one sum uses is joined
with it. A result's memory is used again once nothing needs it, so the workspace stays in cache.
"""

import math
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from bayesfrail.numerics.kernel import machine as m
from bayesfrail.numerics.kernel.tape import ADD, MULTIPLY, Constant, Operand, Tape, Traced

_CACHE_LINE = 8  # floats; vectors that start on one are read and written faster
_SHORTEST_RUN = 8  # of consecutive positions, from which they are quicker to copy than to gather


class Program(NamedTuple):
    """Instructions with their constants, the workspace's length, and each result's offset in it."""

    code: np.ndarray
    constants: np.ndarray
    workspace: int
    results: list[int]


class _Instruction(NamedTuple):
    result: Traced
    op: int
    operands: tuple[Operand, ...]
    counts: tuple[int, int] = (0, 0)


def assemble(tape: Tape, results: list[Traced]) -> Program:
    """Return the program that computes these results."""
    instructions = _instructions(tape, results)
    last_use = {id(x): j for j, step in enumerate(instructions) for x in step.operands}
    last_use |= dict.fromkeys(map(id, results), len(instructions))
    memory = _Memory()
    memory.place(tape.point)
    rows = []
    for j, (result, op, operands, counts) in enumerate(instructions):
        offsets = [memory.offset(operand) for operand in operands]
        done = {id(x): x for x in operands if last_use[id(x)] == j and isinstance(x, Traced)}
        base = operands[0]
        if op == m.ADD_AT and id(base) in done and base is not operands[1]:
            out = memory.hand_over(done.pop(id(base)), result)
        else:
            out = memory.place(result)
        for operand in done.values():
            memory.release(operand)
        rows.append((op, result.size, out, *offsets, *[0] * (3 - len(offsets)), *counts))
    code = np.array(rows, dtype=np.int64).reshape(-1, 8)
    return Program(code, memory.constants(), memory.used + 1, list(map(memory.offset, results)))


def _instructions(tape: Tape, results: list[Traced]) -> list[_Instruction]:
    """Return the instructions that the results need, with products fused into sums."""
    uses = Counter(map(id, results))
    for step in reversed(tape.steps):
        if id(step) in uses:
            for operand in step.operands:
                uses[id(operand)] += 1

    def is_lone_product(operand: Operand, size: int) -> bool:
        product = isinstance(operand, Traced) and operand.op == MULTIPLY
        return product and operand.size == size and uses[id(operand)] == 1

    unit = tape.operand(1.0, 1)
    nothing = tape.operand(-0.0, 1)  # which, unlike 0, leaves the sign of a zero as it is
    instructions = []
    for step in reversed(tape.steps[1:]):
        if id(step) not in uses:
            continue
        joined = next((x for x in step.operands if is_lone_product(x, _joins(step))), None)
        if isinstance(joined, Traced):
            del uses[id(joined)]
        if step.op == MULTIPLY:
            instructions.append(_multiply_add(step, step.operands, nothing))
        elif step.op == ADD and isinstance(joined, Traced):
            left, right = step.operands
            other = right if left is joined else left
            instructions.append(_multiply_add(step, joined.operands, other))
        elif step.op == ADD:
            longer, shorter = sorted(step.operands, key=lambda x: x.size != step.size)
            instructions.append(_multiply_add(step, (unit, longer), shorter))
        elif isinstance(joined, Traced):
            instructions.append(_Instruction(step, m.DOTS, joined.operands, step.counts))
        elif step.op in (m.TAKE, m.ADD_AT):
            instructions.append(_in_runs(tape, step))
        else:
            instructions.append(_Instruction(step, step.op, step.operands, step.counts))
    return instructions[::-1]


def _in_runs(tape: Tape, step: Traced) -> _Instruction:
    """Give a gather or a scatter only the start of each run, if its positions come in runs."""
    *vectors, positions = step.operands
    assert isinstance(positions, Constant)
    index = positions.data.view(np.int64)
    if len(index) >= _SHORTEST_RUN and index[_SHORTEST_RUN - 1] - index[0] == _SHORTEST_RUN - 1:
        ends = np.flatnonzero(index[1:] - index[:-1] != 1) + 1
        if (run := math.gcd(len(index), int(np.gcd.reduce(ends)))) >= _SHORTEST_RUN:
            operands = (*vectors, tape.constant(index[::run]))
            return _Instruction(step, step.op, operands, (step.counts[0], run))
    return _Instruction(step, step.op, step.operands, step.counts)


def _joins(step: Traced) -> int:
    """Return the length of the products that can be fused into a step, or −1 if none can."""
    if step.op == ADD:
        return step.size
    summed = step.operands[0]
    if step.op == m.SUM and isinstance(summed, Traced):
        return summed.size if all(x.size == summed.size for x in summed.operands) else -1
    return -1


def _multiply_add(result: Traced, factors: tuple[Operand, ...], addend: Operand) -> _Instruction:
    a, b = sorted(factors, key=lambda x: x.size == result.size)
    if a.size == result.size:
        op = m.MULTIPLY_ADD if addend.size == result.size else m.MULTIPLY_SHIFT
    else:
        op = m.SCALE_ADD if addend.size == result.size else m.SCALE_SHIFT
    return _Instruction(result, op, (a, b, addend))


class _Memory:
    """The allocator of results in the workspace, and of constants in their pool."""

    def __init__(self) -> None:
        self.used = 0
        self._offsets: dict[int, int] = {}
        self._free: dict[int, list[int]] = defaultdict(list)  # by the room that they have
        self._pool: list[tuple[int, np.ndarray]] = []
        self._pooled = 0

    def place(self, result: Traced) -> int:
        room = _room(result.size)
        if self._free[room]:
            offset = self._free[room].pop()
        else:
            offset = _aligned(self.used, room)
            self.used = offset + room
        self._offsets[id(result)] = offset
        return offset

    def hand_over(self, old: Traced, new: Traced) -> int:
        self._offsets[id(new)] = self._offsets[id(old)]
        return self._offsets[id(new)]

    def release(self, result: Traced) -> None:
        self._free[_room(result.size)].append(self._offsets[id(result)])

    def offset(self, operand: Operand) -> int:
        if id(operand) not in self._offsets:
            assert isinstance(operand, Constant)
            start = _aligned(self._pooled, operand.size)
            self._pool.append((start, operand.data))
            self._pooled = start + operand.size
            self._offsets[id(operand)] = ~start
        return self._offsets[id(operand)]

    def constants(self) -> np.ndarray:
        memory = np.zeros(self._pooled + _CACHE_LINE)
        pool = memory[-(memory.ctypes.data // memory.itemsize) % _CACHE_LINE :]
        for start, data in self._pool:
            pool[start : start + len(data)] = data
        return pool


def _room(size: int) -> int:
    """Round up to a few sizes, so that places can be used again.

    The extra line keeps long vectors from all falling on the same sets of the cache.
    """
    room = 1 << max(size - 1, 0).bit_length()
    return room + _CACHE_LINE if room > 16 * _CACHE_LINE else room


def _aligned(offset: int, size: int) -> int:
    return offset + -offset % _CACHE_LINE if size >= _CACHE_LINE else offset
