"""Check and time the solver on JAX's default device, within a deadline, and print the report."""

import argparse
import json
import math
import sys
from pathlib import Path

from .plan import CHECKED, TIMED
from .report import Report
from .table import has_faults, markdown


def positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be a number above 0; got {text}")
    return float(text)


def read_options() -> argparse.Namespace:
    names = list(dict.fromkeys(case.problem for job in CHECKED + TIMED for case in job))
    parser = argparse.ArgumentParser(prog="python -m bench.device", description=__doc__)
    files = parser.add_mutually_exclusive_group(required=True)
    files.add_argument("--out", type=Path, metavar="FILE", help="store each result here, as JSON")
    files.add_argument("--show", type=Path, metavar="FILE", help="print a stored report again")
    parser.add_argument("--minutes", type=positive, default=8, help="the deadline; by default 8")
    parser.add_argument(
        "--only", nargs="+", choices=names, default=[], metavar="NAME", help=", ".join(names)
    )
    parser.add_argument("--scale", type=positive, help="of the sizes; by default, by the device")
    parser.add_argument(
        "--as-accelerator", action="store_true", help="on a CPU, run the program that a GPU gets"
    )
    options = parser.parse_args()
    if options.show and not options.show.is_file():
        parser.error(f"there is no file {options.show}")
    return options


def main() -> None:
    options = read_options()
    if options.out:
        options.out.parent.mkdir(parents=True, exist_ok=True)
        report = Report(options.out, 60 * options.minutes, options.as_accelerator)
        report.run(options.only, options.scale)
    facts = json.loads((options.out or options.show).read_text(encoding="utf-8"))
    print(markdown(facts))
    sys.exit(has_faults(facts))


if __name__ == "__main__":
    main()
