"""Run the benchmarks, all or some. On a CPU, each part stores its results and updates the docs."""

import argparse
import json
import os
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax

try:
    from . import compare, costs, growth, page, paper_claims, report
    from .accelerator import accelerator
    from .first_calls import first_calls
    from .measure import keep_compiled_programs, machine
    from .problems import TITLES
    from .race import OWN
except ModuleNotFoundError as error:
    raise SystemExit(
        f"The benchmarks need {error.name}: install the bench extra. "
        "`python -m bench.device` needs no extra."
    ) from error

_STORED = Path(__file__).parent / "results"
_SCRATCH = Path(__file__).parent / "out"
Record = dict[str, Any]


class Part(NamedTuple):
    measure: Callable[[bool, int], Iterator[Any]]  # from `quick` and a seed
    show: Callable[[list[Any]], str]
    compile: Callable[[bool, int], None] = lambda quick, seed: None


PARTS = {
    **{
        name: Part(partial(compare.races, name), report.races, partial(compare.compile_all, name))
        for name in TITLES
    },
    "growth": Part(growth.growth, report.growth, growth.compile_all),
    "first-calls": Part(first_calls, report.first_calls),
    "costs": Part(costs.costs, report.costs, costs.compile_all),
    "accelerator": Part(accelerator, report.accelerator),
    "claims": Part(paper_claims.measure, paper_claims.markdown),
}


def read_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check for breakage")
    parser.add_argument("--compile", action="store_true", help="only compile, for a later run")
    parser.add_argument("--saved", action="store_true", help="report the last run's results again")
    parser.add_argument("--seed", type=int, default=0, help="of the problems that are raced")
    parser.add_argument("--out", type=Path, help="put results here, and leave the docs alone")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    return options


def folder_of(options: argparse.Namespace) -> Path:
    if options.out:
        return Path(options.out)
    if options.quick:
        return _SCRATCH / "quick"
    return _SCRATCH if options.seed or jax.default_backend() != "cpu" else _STORED


def measure(name: str, quick: bool, seed: int) -> Record:
    begun, results = time.perf_counter(), []
    for result in PARTS[name].measure(quick, seed):
        results.append(result)
        if name in TITLES:
            print(
                f"{name}: {result['problem']}: {report.factor(report.speed_up(result))}", flush=True
            )
    return {"machine": machine(), "seconds": time.perf_counter() - begun, "results": results}


def read(folder: Path) -> dict[str, Record]:
    paths = {name: folder / f"{name}.json" for name in PARTS}
    return {name: json.loads(path.read_text()) for name, path in paths.items() if path.exists()}


def show(name: str, folder: Path) -> dict[str, str]:
    """Report one part, and the summary that it shares with the others' last runs."""
    records, is_documented = read(folder), folder == _STORED
    pictures, results = page.DOCS if is_documented else folder, records[name]["results"]
    blocks = {
        name: PARTS[name].show(results),
        "machine": "\n\n".join(dict.fromkeys(record["machine"] for record in records.values())),
    }
    panels = {title: records[part]["results"] for part, title in TITLES.items() if part in records}
    if name in TITLES and (len(panels) == len(TITLES) or not is_documented):
        blocks["headline"] = report.headline(panels)
        report.plot(panels, pictures / "compare.png")
    if name == "claims":
        paper_claims.plot(results, pictures / "claims.png")
    if is_documented:
        page.publish(blocks)
    print(f"\n## {name}, in {records[name]['seconds']:.0f} s\n\n{blocks[name]}\n", flush=True)
    return blocks


def unsolved(results: list[report.Result]) -> Iterator[str]:
    for result in results:
        rows = result["rows"]
        if any(rows[who]["outcome"] != "ok" for who in OWN if who in rows):
            yield f"{result['problem']} in {result['dtype']}"


def hurry_the_compiler() -> None:
    """Compiling is most of a quick run. New processes inherit these flags."""
    flags = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
    if jax.__version_info__ < (0, 11):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")])


def main() -> None:
    options = read_options()
    if options.quick:
        hurry_the_compiler()
    keep_compiled_programs()
    has_float64 = jax.default_backend() != "tpu"
    jax.config.update("jax_enable_x64", has_float64)
    names = options.parts or (list(PARTS) if has_float64 else ["float32"])
    if options.compile:
        for name in names:
            PARTS[name].compile(options.quick, options.seed)
            print(f"{name}: ready", flush=True)
        return

    folder = folder_of(options)
    folder.mkdir(parents=True, exist_ok=True)
    if options.saved and (missing := [name for name in names if name not in read(folder)]):
        raise SystemExit(f"{folder} has no results for: {', '.join(missing)}")
    blocks: dict[str, str] = {}
    failed: list[str] = []
    for name in names:
        if not options.saved:
            record = measure(name, options.quick, options.seed)
            (folder / f"{name}.json").write_text(json.dumps(record) + "\n")
        blocks |= show(name, folder)
        if name in TITLES:
            failed += unsolved(read(folder)[name]["results"])
    print(blocks["machine"], blocks.get("headline", ""), sep="\n\n")
    if failed:
        raise SystemExit(f"The library did not solve: {'; '.join(failed)}")


if __name__ == "__main__":
    main()
