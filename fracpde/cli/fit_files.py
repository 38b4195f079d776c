"""The files that `fracpde fit` writes. docs/fitting.md describes them."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path

from ..checks import Json
from ..io.figures import Labels, png
from ..io.files import replacing
from ..io.names import as_cell
from ..machine import versions
from ..studies.fitting import picture
from ..studies.fitting.report import Fit
from .run import write_json

FORMAT = 1
SUMMARY = "fit.json"
_CLASSICAL = "α = 1"


def write(folder: Path, found: Fit, classical: Fit | None, labels: Labels) -> None:
    """The summary comes last, since a folder that has one counts as used."""
    curves = list(picture.curves(found.result, found.points).items())
    if classical:
        table = picture.curves(classical.result, classical.points)
        curves += [(f"{name} (alpha = 1)", table[name]) for name in classical.points]
    points = zip(*(values.tolist() for _, values in curves), strict=True)
    _write_table(folder / "curves.csv", [name for name, _ in curves], points)
    rows = [
        (as_cell(name), t, measured, fitted, measured - fitted)
        for name, points in found.points.items()
        for t, measured, fitted in zip(*(column.tolist() for column in points), strict=True)
    ]
    _write_table(folder / "residuals.csv", ["record", "t", "measured", "fitted", "residual"], rows)
    fits = {"fit": found} | ({_CLASSICAL: classical} if classical else {})
    with replacing(folder / "fit.png") as file:
        file.write(png(picture.draw({label: (one.result, one.points) for label, one in fits.items()}, labels=labels)))
    summary = {"format_version": FORMAT, **_summary(found), "classical": classical and _summary(classical)}
    write_json(folder / SUMMARY, summary | {"versions": versions()})


def _summary(fit: Fit) -> dict[str, Json]:
    return {
        "status": "interrupted" if fit.interrupted else "converged" if fit.converged else "not converged",
        "values": fit.values,
        "errors": fit.errors,
        "intervals": {name: fit.interval(name) for name in fit.values},
        "correlation": fit.correlation.tolist(),
        "rmse": fit.rmse,
        "aic": fit.aic,
        "measurements": {name: points.t.size for name, points in fit.points.items()},
        "solves": fit.solves,
        "warnings": fit.warnings,
    }


def _write_table(path: Path, header: list[str], rows: Iterable[Iterable[object]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([map(as_cell, header), *rows])
    with replacing(path) as file:
        file.write(text.getvalue().encode())
