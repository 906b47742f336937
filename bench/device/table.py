"""A report's facts as Markdown."""

from collections.abc import Callable
from typing import Any

Facts = dict[str, Any]

_PASSES_BESIDE_STEPS = 2  # one to survey A and start, and one to certify
_FAILURE_LENGTH = 300


def markdown(report: dict[str, Facts]) -> str:
    device, cases = report["device"], _cases(report)
    if "copy_rate" not in device:
        return f"No device. {device.get('failure', '')}"
    program = " The program is an accelerator's." if device["as_accelerator"] else ""
    parts = [
        device["setting"],
        f"It copies {device['copy_rate'] / 1e9:,.0f} GB/s, read and written. The sizes are at "
        f"scale {device['scale']:.2g}, and the report took {device['report_seconds']:.0f} s."
        + program,
        _table(_ANSWERS, cases),
        _table(
            _speeds(device["copy_rate"]),
            [facts for facts in cases if facts["is_timed"] and "first_seconds" in facts],
        ),
        "\n".join(
            f"- {facts['title']}: `{' '.join(facts['failure'].split())[:_FAILURE_LENGTH]}`"
            for facts in cases
            if "failure" in facts
        ),
    ]
    return "\n\n".join(filter(None, parts))


def has_faults(report: dict[str, Facts]) -> bool:
    """Running out of time is no fault, unless nothing at all was checked."""
    results = {_result(facts) for facts in _cases(report)} - {"not reached", "out of time"}
    return results != {"ok"}


def _cases(report: dict[str, Facts]) -> list[Facts]:
    return [facts for key, facts in report.items() if key != "device"]


def _result(facts: Facts) -> str:
    if "result" in facts:  # a later failure is Newton's
        return str(facts["result"])
    return "failed" if "failure" in facts else "out of time" if "late" in facts else "not reached"


def _figure(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"


def _newton(facts: Facts) -> str:
    return _figure(1e3 * facts["newton_seconds"]) + ("" if facts["newton_arrived"] else ", short")


def _speed_up(facts: Facts) -> str:
    return f"{facts['newton_seconds'] / facts['seconds']:.2f}×" if facts["newton_arrived"] else "–"


Columns = dict[str, Callable[[Facts], str]]

_ANSWERS: Columns = {
    "Problem": lambda facts: facts["title"],
    "Size": lambda facts: facts["shape"],
    "dtype": lambda facts: facts["dtype"],
    "Result": _result,
    "Error": lambda facts: f"{facts['error']:.0e}",
    "Gap": lambda facts: f"{facts['gap']:.0e}",
    "Data MB": lambda facts: _figure(facts["data_bytes"] / 1e6),
    "Planned MB": lambda facts: _figure(facts["planned_bytes"] / 1e6),
    "Peak MB": lambda facts: _figure(facts["peak_bytes"] / 1e6),
}


def _speeds(copy_rate: float) -> Columns:
    def share(facts: Facts, passes: int, seconds: float) -> str:
        if passes <= 0 or seconds <= 0:
            return "–"
        return f"{passes * facts['data_bytes'] / seconds / copy_rate:.1%}"

    return {
        "Problem": lambda facts: facts["title"],
        "First call s": lambda facts: f"{facts['first_seconds']:.1f}",
        "Warm ms": lambda facts: _figure(1e3 * facts["seconds"]),
        "Newton ms": _newton,
        "Speed-up": _speed_up,
        "Least passes": lambda facts: str(facts["steps"] + _PASSES_BESIDE_STEPS),
        "Of copy rate": lambda facts: share(
            facts, facts["steps"] + _PASSES_BESIDE_STEPS, facts["seconds"]
        ),
        "In a step": lambda facts: share(
            facts, facts["steps"] - facts["loose_steps"], facts["seconds"] - facts["loose_seconds"]
        ),
    }


def _table(columns: Columns, cases: list[Facts]) -> str:
    def cell(column: Callable[[Facts], str], facts: Facts) -> str:
        try:
            return column(facts)
        except KeyError:  # the measurement did not get so far
            return "–"

    rows = [[cell(column, facts) for column in columns.values()] for facts in cases]
    lines = [list(columns), ["---"] * len(columns), *rows] if rows else []
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
