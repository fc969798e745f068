"""The figure of a scenario."""

from __future__ import annotations

from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from loopwright import Result
from loopwright.library.studies.definition import Panel, Scenario, Study

COLOURS = ("#0b5394", "#d9730d", "#2e7d32", "#7b3294")
BOUND = "#c62828"
STYLE: Any = {
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.linewidth": 0.6,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "font.family": "STIXGeneral",
    "font.size": 10,
    "grid.color": "#e4e4e4",
    "grid.linewidth": 0.5,
    "legend.frameon": False,
    "mathtext.fontset": "stix",
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
}


def figure(study: Study, scenario: Scenario, result: Result) -> Figure:
    rows, columns = len(scenario.panels), max(map(len, scenario.panels))
    width, height = max(7.0, 3.3 * columns + 0.3), 1.5 + 1.55 * rows
    window = scenario.window(result) if scenario.window else (result.t[0], result.t[-1])
    with matplotlib.rc_context(STYLE):
        # Margins are set by hand, in inches: automatic layout would take longer than the simulation.
        page = Figure((width, height))
        margins = {"left": 0.85 / width, "right": 1 - 0.2 / width, "top": 1 - 0.75 / height, "bottom": 0.85 / height}
        titled = any(panel.title for row in scenario.panels[1:] for panel in row)
        grid = page.add_gridspec(rows, columns, wspace=0.42, hspace=0.32 if titled else 0.16, **margins)
        key: dict[str, Any] = {}
        for i, row in enumerate(scenario.panels):
            for j, panel in enumerate(row):
                axes = page.add_subplot(grid[i, j], xlim=window)
                key |= _draw(axes, panel, scenario, result, window)
                if any(len(lower) > j for lower in scenario.panels[i + 1 :]):
                    axes.tick_params(labelbottom=False)
                else:
                    axes.set_xlabel(study.time_label)
        page.suptitle(scenario.title, y=1 - 0.15 / height, fontsize=12)
        if key:
            page.legend(key.values(), key, loc="lower center", ncols=len(key))
    return page


def _draw(axes: Any, panel: Panel, scenario: Scenario, result: Result, window: tuple[float, float]) -> dict[str, Any]:
    """Gives the lines that the figure's common legend explains."""
    shown = slice(max(np.searchsorted(result.t, window[0]) - 1, 0), np.searchsorted(result.t, window[1]) + 1)

    def line(name: str, **style: Any) -> Any:
        signal = scenario.columns.get(name, name)
        steps = "steps-post" if result.is_discrete(signal) else "default"
        return axes.plot(result.t[shown], result[signal][shown], drawstyle=steps, **style)[0]

    key = {}
    if panel.measured:
        key["measured"] = line(panel.measured, color="#b0b0b0", linewidth=0.6)
    curves = [line(name, color=colour, linewidth=1.3) for name, colour in zip(panel.curves.values(), COLOURS)]
    for curve in curves if panel.sample_time else ():
        t, values = curve.get_data()
        ticks = np.isclose(t / panel.sample_time, np.round(t / panel.sample_time), rtol=0)
        (key["at the samples"],) = axes.plot(t[ticks], values[ticks], "o", color="black", markersize=2)
    for name in panel.estimates:
        key["estimate"] = line(name, color="black", linewidth=1.0, linestyle=":")
    if panel.setpoint:
        key["setpoint"] = line(panel.setpoint, color="#444444", linewidth=0.9, linestyle="--")

    low, high = axes.dataLim.intervaly
    span = max(high - low, 1e-3 * max(abs(low), abs(high)), 1e-9)  # a flat signal is not magnified into noise
    near = [bound for bound in panel.bounds if low - 3 * span <= bound <= high + 3 * span]
    for bound in near:
        key["bound"] = axes.axhline(bound, color=BOUND, linewidth=0.9, linestyle="-.", zorder=1.8)
    low, high = min([low, *near]), max([high, *near])
    margin = max(0.08 * (high - low), (span - high + low) / 2)
    axes.set_ylim(low - margin, high + margin + (0.25 * (high - low) if len(curves) > 1 else 0))
    if len(curves) > 1:
        axes.legend(curves, panel.curves, loc="upper right", ncols=len(curves), borderaxespad=0, handlelength=1.2)
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.set_ylabel(panel.label)
    axes.yaxis.set_label_coords(-0.6 / (axes.get_position().width * axes.figure.get_figwidth()), 0.5)
    axes.set_title(panel.title, y=1.0)
    return key
