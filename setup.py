"""Builds the native passes. If that fails the install still succeeds, and plain JAX runs them."""

import importlib.util
import os
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCES = Path("fastquartic_jax/_passes/native")
FLAGS = ["-std=c++17", "-O3", "-g0", "-fvisibility=hidden", *os.environ.get("CXXFLAGS", "").split()]
# The compensated sums need each rounding to happen where it is written.
FLAGS += ["-fno-fast-math", "-ffp-contract=off", "-fno-math-errno"]
INSTRUCTION_SETS: dict[str, list[str]] = {"baseline": []}
if sysconfig.get_platform().endswith("x86_64"):
    FLAGS.append("-DFASTQUARTIC_X86")
    INSTRUCTION_SETS["avx2"] = ["-mavx2", "-mfma"]
    INSTRUCTION_SETS["avx512"] = ["-mfma", "-mavx512f", "-mavx512vl", "-mavx512dq", "-mavx512bw"]


class BuildKernels(build_ext):
    def build_extension(self, extension: Extension) -> None:
        """The kernels are compiled once for each instruction set, and linked with the handler."""

        def compile_for(name: str) -> str:
            flags = [*FLAGS, *INSTRUCTION_SETS[name], f"-DINSTRUCTION_SET={name}"]
            source, folder = str(SOURCES / "kernels.cc"), f"{self.build_temp}/{name}"
            return str(self.compiler.compile([source], folder, extra_postargs=flags)[0])

        with ThreadPoolExecutor() as pool:
            extension.extra_objects = list(pool.map(compile_for, INSTRUCTION_SETS))
        jaxlib = importlib.util.find_spec("jaxlib")
        assert jaxlib is not None and jaxlib.origin is not None
        headers = str(Path(jaxlib.origin).with_name("include"))
        extension.extra_compile_args = [*FLAGS, "-isystem", headers]
        super().build_extension(extension)


setup(
    cmdclass={"build_ext": BuildKernels},
    ext_modules=[
        Extension(
            "fastquartic_jax._passes._native",
            [str(SOURCES / "handler.cc")],
            depends=sorted(map(str, SOURCES.iterdir())),
            py_limited_api=True,  # it is loaded by ctypes, and uses nothing of Python's
            optional=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
