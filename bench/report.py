"""The results as tables and a plot."""

import math
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from .first_calls import WAYS
from .problems import power_name
from .race import OURS, OWN, PAPER, PLAIN, Row, finishers

Result = dict[str, Any]
_SUMMARY = "Geometric mean", "Range", "Losses"


def table(header: list[str], lines: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(line)} |" for line in (header, ["---"] * len(header), *lines))


def milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:.0f}" if seconds >= 0.01 else f"{1e3 * seconds:.2g}"


def factor(ratio: float) -> str:
    return f"{ratio:.2f}×" if ratio >= 0.1 else f"{ratio:.2g}×"


def speed_up(result: Result, among: str = "", of: str = OURS) -> float:
    """The time of the fastest peer whose name starts with `among`, over ours.

    It is 0 if we failed. If no such peer finished, their time cap stands for their time.
    """
    rows = result["rows"]
    times = [rows[name]["seconds"] for name in finishers(rows) if name.startswith(among)]
    caps = [row["cap"] for name, row in rows.items() if name.startswith(among) and "cap" in row]
    if rows[of]["outcome"] != "ok":
        return 0
    return float(min(times or caps, default=math.inf) / rows[of]["seconds"])


def headline(panels: dict[str, list[Result]]) -> str:
    everything = [result for results in panels.values() for result in results]
    lines = []
    for title, results in (panels | {"**All**": everything}).items():
        lines.append([title, *_summary(list(map(speed_up, results)))])
    return table(["Problems", *_SUMMARY], lines)


def _summary(speeds: list[float]) -> list[str]:
    mean = math.prod(speeds) ** (1 / len(speeds))  # one failure makes it 0
    losses = f"{sum(speed < 1 for speed in speeds)} of {len(speeds)}"
    return [f"**{factor(mean)}**", f"{factor(min(speeds))} to {factor(max(speeds))}", losses]


def _by_way(results: list[Result]) -> str:
    ways = {
        "Native passes, against the fastest peer": ("", OURS),
        "Plain passes, against the fastest peer": ("", PLAIN),
        "`refine=0`, against Newton": ("Newton", PAPER),
    }
    lines = [
        [title, *_summary([speed_up(result, *way) for result in results])]
        for title, way in ways.items()
        if way[1] in results[0]["rows"]
    ]
    return table(["The dense and batched problems", *_SUMMARY], lines)


def races(results: list[Result]) -> str:
    """Our figures, and then the time of each peer, with a table for each line-up."""
    header = ["Problem", "ms", "Speed-up", "Error", "Steps", "Hessians", "Passes", "Kernels"]
    header += ["Host waits", "Temporaries"]
    tables = [table(header, list(map(_own_figures, results)))]
    line_ups: dict[Any, list[Result]] = {}
    for result in results:
        apart = result["p"] in (1, math.inf) or result["kind"] in ("targets", "degenerate")
        line_ups.setdefault(apart, []).append(result)
    for own in line_ups.values():
        names = dict.fromkeys(name for result in own for name in result["rows"])
        peers = [name for name in names if name not in OWN]
        lines = [[one["problem"], *(_time_of(name, one["rows"]) for name in peers)] for one in own]
        tables.append(table(["Peers, in ms", *peers], lines))
    if with_paper := [result for result in results if PAPER in result["rows"]]:
        header = ["With `refine=0`", "ms", "Tensor steps", "Speed against Newton"]
        tables.append(table(header, list(map(_tensor_steps_alone, with_paper))))
    if with_plain := [result for result in results if PLAIN in result["rows"]]:
        tables.append(_by_way(with_plain))
    return "\n\n".join(tables)


def _own_figures(result: Result) -> list[str]:
    row = result["rows"][OURS]
    steps, at_least = row["steps"], "" if finishers(result["rows"]) else "> "
    return [
        result["problem"],
        milliseconds(row["seconds"]),
        f"**{at_least}{factor(speed_up(result))}**" if row["outcome"] == "ok" else row["outcome"],
        f"{max(row['error'], 0):.0e}" if row["error"] > 1e-15 else "< 1e-15",
        str(steps["tensor_steps"] + steps["descent_steps"]),
        str(steps["hessians"]),
        *_work(row),
    ]


def _work(row: Row) -> list[str]:
    layouts = {"passes": "{:.1f}", "kernels": "{:,}", "stalls": "{:,}", "temporaries": "{:.2f}"}
    return [layout.format(row[key]) if key in row else "–" for key, layout in layouts.items()]


def _time_of(name: str, rows: dict[str, Row]) -> str:
    if name not in rows:
        return "–"
    row = rows[name]
    if row["outcome"] == "capped":
        return f"capped at {milliseconds(row['cap'])}"
    if row["outcome"] == "failed":
        return "failed"
    time = milliseconds(row["seconds"])
    if row["outcome"] == "inaccurate":
        return f"{time}, off by {row['error']:.0e}"
    return f"**{time}**" if [name] == finishers(rows)[:1] else time


def _tensor_steps_alone(result: Result) -> list[str]:
    row = result["rows"][PAPER]
    speed = f"{speed_up(result, 'Newton', PAPER):.2f}×" if row["outcome"] == "ok" else "failed"
    return [
        result["problem"],
        milliseconds(row["seconds"]),
        str(row["steps"]["tensor_steps"]),
        speed,
    ]


def growth(results: list[Result]) -> str:
    lines = [
        [
            power_name(result["p"]),
            milliseconds(result["seconds"][1]),
            "{} and {}".format(*result["hessians"]),
            *(f"{result[key][1] / result[key][0]:.1f}×" for key in ("seconds", "bytes")),
        ]
        for result in results
    ]
    header = ["p", "ms at ten times the rows", "Hessians at each size", "Growth in time"]
    return table([*header, "Growth in temporaries"], lines)


def first_calls(results: list[Result]) -> str:
    lines = [
        [
            one["problem"],
            *(f"{one['seconds'][way]:.1f}" if way in one["seconds"] else "–" for way in WAYS),
        ]
        for one in results
    ]
    return table(["Seconds", *WAYS], lines)


def accelerator(results: list[Result]) -> str:
    lines = [
        [one["problem"], name, str(one[key]["steps"]), *_work(one[key])]
        for one in results
        for key, name in (("ours", "This library"), ("newton", "Newton JAX"))
    ]
    header = ["Problem", "Solver", "Steps", "Passes", "Kernels", "Host waits", "Temporaries"]
    return table(header, lines)


def costs(lines: list[list[str]]) -> str:
    return table(["Measure", "Result"], lines)


def plot(panels: dict[str, list[Result]], path: Path) -> None:
    """Two columns of panels, on one scale."""
    half, columns, bars = sum(map(len, panels.values())) / 2, [list[str]()], 0
    for title, results in panels.items():
        if len(columns) == 1 and bars and bars + len(results) / 2 > half:
            columns.append([])
        columns[-1].append(title)
        bars += len(results)
    speeds = [speed_up(result) or 1 / 64 for own in panels.values() for result in own]
    figure = Figure(figsize=(11, 7.5), layout="constrained")
    for side, column in zip(
        figure.subfigures(1, len(columns), squeeze=False)[0], columns, strict=True
    ):
        heights = [len(panels[title]) for title in column]
        axes = side.subplots(len(column), squeeze=False, sharex=True, height_ratios=heights)[:, 0]
        for ax, title in zip(axes, column, strict=True):
            _bars(ax, panels[title])
            ax.set_title(title, fontsize=10, loc="left")
            ax.set_xlim(min([*speeds, 1]) / 1.2, max([*speeds, 1]) * 2.5)
        axes[-1].set_xlabel("speed over the fastest peer of each problem")
    figure.savefig(path, dpi=100)


def _bars(ax: Any, results: list[Result]) -> None:
    speeds = list(map(speed_up, results))
    colours = ["tab:blue" if speed >= 1 else "tab:red" for speed in speeds]
    ax.barh(
        [result["problem"] for result in results],
        [speed - 1 for speed in speeds],
        left=1,
        color=colours,
    )
    for place, speed in enumerate(speeds):
        text = f" {factor(speed)}" if speed else " failed"
        ax.text(max(speed, 1), place, text, va="center", fontsize=8)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set_xscale("log")
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.xaxis.set_minor_formatter("")
    ax.tick_params(labelsize=8)
    ax.set_ylim(len(results) - 0.4, -0.6)
