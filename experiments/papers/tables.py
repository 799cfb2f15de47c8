"""Results as tables, which print as text and draw as plots."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure


@dataclass(frozen=True)
class Plot:
    """Columns against the table's first column: `series`, or else all the others."""

    label: str
    series: tuple[str, ...] = ()
    xscale: str = "linear"
    yscale: str = "log"


@dataclass(frozen=True)
class Table:
    """Rows that share their keys. A missing figure is NaN, and prints as a dash."""

    title: str
    rows: list[dict]
    plot: Plot | None = None
    digits: int = 7
    printed: bool = True

    @classmethod
    def of(cls, title, columns, **options):
        rows = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
        return cls(title, [dict(zip(columns, row, strict=True)) for row in rows], **options)

    def __getitem__(self, name):
        return np.array([row[name] for row in self.rows])

    def _cell(self, value):
        if not isinstance(value, float):
            return str(value)
        if math.isnan(value):
            return "-"
        return f"{value:.2e}" if 0 < abs(value) < 1e-4 else f"{value:.{self.digits}g}"

    def __str__(self):
        lines = [list(self.rows[0]), *([self._cell(value) for value in row.values()] for row in self.rows)]
        widths = [max(map(len, column)) + 2 for column in zip(*lines, strict=True)]
        return "\n".join([self.title, *("".join(map(str.rjust, line, widths)) for line in lines)])


def draw(tables, path):
    """One panel for each table that has a plot."""
    plotted = [table for table in tables if table.plot]
    across = 2 if len(plotted) in (2, 4) else 3
    down = math.ceil(len(plotted) / across)
    figure = Figure(figsize=(6 * across, 4.4 * down), layout="constrained")
    for index, table in enumerate(plotted, start=1):
        axes, plot, (x, *others) = figure.add_subplot(down, across, index), table.plot, table.rows[0]
        for name in plot.series or others:
            given = np.isfinite(table[name])
            style = "x--" if name.startswith("paper") else "o-"
            axes.plot(table[x][given], table[name][given], style, label=name, markersize=4, linewidth=1)
        axes.set(xlabel=x, ylabel=plot.label, xscale=plot.xscale, yscale=plot.yscale)
        axes.set_title(table.title.split(":")[0], fontsize=10)
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8)
    figure.savefig(path, dpi=100)
