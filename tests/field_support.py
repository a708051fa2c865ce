"""Sums a stem list by plot as a user does: estimating its biomass, and then summarising."""

import numpy as np
from support import Log, read_layer

from crownwise import api
from crownwise.core.runtime.job import Job

# Circles of 0.1 ha.
RADIUS = (1000 / np.pi) ** 0.5
DBH = np.array([12.0, 31.0, 44.0, 20.0, 27.0, 53.0])
HEIGHT = 1.3 + 22 * (DBH / 30) ** 0.6
PLOT = np.array(["A", "A", "A", "B", "B", "B"])
PLOTS = "plot,x,y\nA,500000,5000000\nB,500200,5000000\n"


def spruce_kg(dbh):
    return np.exp(-2.0773 + 2.3323 * np.log(dbh))


def by_plot(values):
    return np.reshape(values, (2, 3)).sum(axis=1)


T_HA = by_plot(spruce_kg(DBH)) / 100


def table(columns):
    """CSV with semicolons, from columns or single values."""
    cells = np.broadcast_arrays(*(np.array(values, object) for values in columns.values()))
    rows = [columns, *zip(*cells)]
    return "".join(";".join("" if cell is None else str(cell) for cell in row) + "\n" for row in rows)


def stems(more=None, *, without=()):
    columns = {"plot": PLOT, "species": "Picea abies", "dbh_cm": DBH}
    return table(
        {**{name: values for name, values in columns.items() if name not in without}, **(more or {})}
    )


class Cruise:
    """After a call, `trees` and `plots` are the two outputs, and `log` and `warnings` those of both steps."""

    def __init__(self, folder):
        self.folder = folder

    def __call__(self, listed, plots=PLOTS, *, radius=RADIUS, ending="gpkg", plot_columns=None, **weighing):
        listed, plots = self._file("stems.csv", listed), self._file("plots.csv", plots)
        first, second, weighed = Job(Log()), Job(Log()), self.folder / f"weighed.{ending}"
        api.estimate_biomass(listed, weighed, job=first, **weighing)
        sums = self.folder / "sums.gpkg"
        api.summarize_stands(
            weighed, sums, stands=plots, plot_radius=radius, job=second, columns=plot_columns
        )
        self.trees, self.plots, self.readings = read_layer(weighed), read_layer(sums), second.readings
        self.log = first.feedback.text + second.feedback.text
        self.warnings = [text for text in first.warnings + second.warnings if "has no CRS" not in text]
        return self.plots

    def _file(self, name, content):
        if isinstance(content, str):
            (self.folder / name).write_text(content, encoding="utf-8")
            return self.folder / name
        return content
