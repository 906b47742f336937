"""What a compiled program executes, from XLA's profile of one run on a CPU."""

import contextlib
import functools
import math
import re
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax

from fastquartic_jax._backend import devices, programs
from fastquartic_jax._passes import library

# XLA's CPU backend otherwise turns a small loop into one kernel, whose tests no profile shows.
EVERY_LOOP_SHOWN = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=0"
_INSTRUCTION = re.compile(r"\s+(ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(,.*)?$")
_CONTROL = ("while", "conditional", "call")
_READS_A_PART = ("slice", "dynamic-slice", "gather")


class Counts(NamedTuple):
    passes: float  # entries read from arrays as large as A, over the entries of A
    kernels: int
    stalls: int  # branches, and tests of loops of unknown length: a GPU waits for the host at each


class _Instruction(NamedTuple):
    name: str
    size: int  # 0 for a tuple
    operation: str
    operands: list[str]
    attributes: str
    shape: str

    def callee(self, role: str) -> str:
        return str(re.findall(rf"\b{role}=%([\w.-]+)", self.attributes)[0])


_Computations = dict[str, list[_Instruction]]


@contextlib.contextmanager
def as_accelerator() -> Iterator[None]:
    """Whatever is traced here is the program that a GPU or a TPU would get."""

    def tune_for_cpu(tuned: bool) -> None:
        devices.TUNED_FOR_CPU = tuned
        programs.forget()
        jax.clear_caches()

    tune_for_cpu(False)
    try:
        yield
    finally:
        tune_for_cpu(True)


def with_plain_passes() -> contextlib.AbstractContextManager[Any]:
    """Whatever is lowered here runs the passes' definitions."""
    return mock.patch.object(library, "load", lambda: library.Library(None))


def temporaries(program: Any, A: Any) -> float:
    """The working memory that XLA plans for a compiled program, in sizes of A."""
    return float(program.memory_analysis().temp_size_in_bytes / (A.size * A.dtype.itemsize))


def work(program: Any, arguments: tuple[Any, ...]) -> dict[str, float]:
    """The figures that need no clock. The first of the arrays is A."""
    A = jax.tree.leaves(arguments)[0]
    counted = count(program, arguments, A.size)._asdict() if jax.default_backend() == "cpu" else {}
    return counted | {"temporaries": temporaries(program, A)}


def count(program: Any, arguments: tuple[Any, ...], entries: int) -> Counts:
    """For one run of a compiled program, on an A of so many entries."""
    runs, computations = _profile(program, arguments), _parse(program.as_text())
    read, kernels, stalls = 0.0, 0, 0
    for body in computations.values():
        large = {one.name for one in body if one.size == entries}
        for one in body:
            if one.operation == "conditional":
                stalls += runs[one.name]
            elif one.operation == "while" and "known_trip_count" not in one.attributes:
                # A condition that only reads a flag launches nothing, so count turns of the body.
                turns = max(runs[step.name] for step in computations[one.callee("body")])
                stalls += runs[one.name] + turns
            elif runs[one.name] and not _is_control(one):
                kernels += runs[one.name]
                places = (i for i, name in enumerate(one.operands) if name in large)
                each = (_read(one, i, entries, computations) for i in places)
                read += runs[one.name] * sum(each) * _sampled_share(one, body)
    return Counts(read / entries, kernels, stalls)


def _sampled_share(kernel: _Instruction, body: list[_Instruction]) -> float:
    """Of A's rows. A native pass that is given a list of them reads only those."""
    if library.TARGET not in kernel.attributes:
        return 1
    shapes = {one.name: one.shape for one in body}
    sides = [
        re.findall(r"\d+", re.findall(r"\[(.*?)\]", shapes[name])[0]) for name in kernel.operands
    ]
    samples = (
        own
        for own, name in zip(sides, kernel.operands, strict=True)
        if shapes[name].startswith("s32")
    )
    return next((int(sample[-1]) / int(sides[0][-2]) for sample in samples), 1)


def _is_control(one: _Instruction) -> bool:
    return one.operation in _CONTROL and "xla_cpu_small_call" not in one.attributes


def _read(kernel: _Instruction, place: int, entries: int, computations: _Computations) -> int:
    """How many entries of one operand a kernel reads."""
    if kernel.operation != "fusion":
        return kernel.size if kernel.operation in _READS_A_PART else entries
    body = computations[kernel.callee("calls")]
    parameters = {one.operands[0]: one.name for one in body if one.operation == "parameter"}

    @functools.cache
    def through(name: str) -> int:
        """Followed through views and arithmetic, up to the slices that are taken of it."""
        total = 0
        for user in (one for one in body if name in one.operands):
            if user.operation in _READS_A_PART:
                total += user.size
            else:
                total += through(user.name) if user.size == entries else entries
        return min(total, entries) or entries  # the root has no user

    return through(parameters[str(place)])


def _profile(program: Any, arguments: tuple[Any, ...]) -> Counter[str]:
    """How often each instruction ran."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            jax.block_until_ready(program(*arguments))
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    lines = (line for plane in profile.planes for line in plane.lines)
    return Counter(event.name for line in lines for event in line.events)


def _parse(text: str) -> _Computations:
    computations: _Computations = {}
    body: list[_Instruction] = []
    for line in re.sub(r"/\*.*?\*/", "", text).splitlines():
        if header := re.match(r"(?:ENTRY )?%(\S+) \(", line):
            body = computations[header[1]] = []
        elif match := _INSTRUCTION.match(line):
            _, name, shape, operation, operands, attributes = match.groups("")
            sides = re.match(r"\w+\[([\d,]*)\]", shape)
            size = math.prod(map(int, filter(None, sides[1].split(",")))) if sides else 0
            names = re.findall(r"%([\w.-]+)", operands) or [operands]
            body.append(_Instruction(name, size, operation, names, attributes, shape))
    return computations
