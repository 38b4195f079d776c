"""This module plots a field in space: as a curve, in colours, or as a slice."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..backend.freeing import free_safely
from ..backend.types import Function
from ..errors import InputError
from ..parallel import on_root
from . import figures
from .field_sampling import Curve, Image, check_drawable, view
from .figures import NO_LABELS, Labels, label_of
from .names import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

type Fields = Function | Mapping[str, Function]

_FAR_OFF = 100.0  # times its width: an axis this far from 0 gets an offset
_PANEL = (5.6, 4.4)  # inches
_PANELS_IN_A_ROW = 3
_WIDE = 2.5  # beside a domain with a larger ratio of width to height, the colour bar would be too short to read
_MOST_SLENDER = 8  # a domain with a larger ratio of its sides is stretched, or it would be a line


def plot(u: Fields, path: str | os.PathLike[str] | None = None, *, ax: Axes | Sequence[Axes] | None = None) -> Figure:
    """Draw a scalar field as a Matplotlib figure: a curve in 1-D, colours in 2-D, and the middle slice in 3-D.

    A dictionary of fields gets a panel each, and `ax` is then one for each. Collective: every rank gets the figure,
    and rank 0 saves it to `path`.
    """
    fields = _named(u)
    if path is not None and not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, such as 'u.png', not {path!r:.80}; give axes as ax=")
    panels = _new_panels(len(fields), managed=path is None) if ax is None else _given_panels(ax, len(fields))
    for (name, field), panel in zip(fields.items(), panels, strict=True):
        _draw(field.function_space.mesh.comm.bcast(view(field)), name, panel, NO_LABELS)
    figure = panels[0].figure.figure  # the outer one, if the axes are in a subfigure
    if path is not None:
        on_root(next(iter(fields.values())).function_space.mesh.comm, lambda: _save(figure, Path(path).expanduser()))
    return figures.shown_once(figure)


def picture(u: Fields, t: float | None = None, labels: Labels = NO_LABELS) -> bytes:
    """Return what `plot` draws, as PNG with the time above it. Collective; ranks other than 0 get no bytes."""
    views = {name: seen for name, field in _named(u).items() if (seen := view(field)) is not None}
    if not views:
        return b""
    panels = _new_panels(len(views), managed=False)
    for (name, seen), panel in zip(views.items(), panels, strict=True):
        _draw(seen, name, panel, labels)
        if t is not None:
            title = ", ".join(filter(None, [panel.get_title(), printable(figures.time_title(t, labels))]))
            panel.set_title(title, parse_math=False, usetex=False)
    return figures.png(panels[0].figure.figure)


def _named(u: Fields) -> dict[str, Function]:
    fields: list[Function] = list(u.values()) if isinstance(u, Mapping) and u else [u]
    for field in fields:
        check_drawable(field)
        free_safely(field.function_space.ufl_domain())
    if isinstance(u, Mapping):
        return {str(name): field for name, field in u.items()}
    return {"u" if u.name == "f" else u.name: u}  # "f" is DOLFINx's default


def _new_panels(count: int, managed: bool) -> list[Axes]:
    rows = math.ceil(count / _PANELS_IN_A_ROW)
    columns = math.ceil(count / rows)
    size = (columns * _PANEL[0], rows * _PANEL[1])
    # Compressing fits the colour bar to the panel, but would shrink several panels to the flattest.
    figure = figures.new_figure(managed, size, "compressed" if count == 1 else "constrained")
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _given_panels(ax: Axes | Sequence[Axes], count: int) -> list[Axes]:
    from matplotlib.axes import Axes

    panels = list(np.array(ax, dtype=object).ravel())
    if len(panels) != count or not all(isinstance(panel, Axes) for panel in panels):
        raise InputError(f"ax must be Matplotlib axes, one for each field ({count} here), not {ax!r:.80}")
    return panels


def _draw(seen: Curve | Image, name: str, ax: Axes, labels: Labels) -> None:
    label = printable(labels.get(name, name))
    if isinstance(seen, Curve):
        if seen.is_graded and not ax.has_data():
            ax.set_xscale("log")
        ax.plot(seen.places, seen.values)
        ax.set_xlabel(label_of(seen.axis, labels))
        ax.set_ylabel(label, parse_math=False, usetex=False)
        ax.grid(alpha=0.3)
    else:
        _draw_image(seen, ax)
        ax.set(xlabel=label_of(seen.axes[0], labels), ylabel=label_of(seen.axes[1], labels))
        ax.set_title(f"{label}{seen.remark}", parse_math=False, usetex=False)
    figures.tidy_axes(ax)
    _count_from_a_corner(ax.xaxis)
    if not isinstance(seen, Curve):
        _count_from_a_corner(ax.yaxis)


def _count_from_a_corner(axis: Axis) -> None:
    """Map coordinates share most of their digits, which would make the ticks run into each other."""
    from matplotlib.ticker import ScalarFormatter

    low, high = axis.get_data_interval()
    if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter) and abs(low) > _FAR_OFF * (high - low) > 0:
        unit = 10.0 ** np.floor(np.log10(high - low))
        formatter.set_useOffset(float(unit * np.floor(low / unit)))


def _draw_image(seen: Image, ax: Axes) -> None:
    from matplotlib.ticker import ScalarFormatter

    left, right, bottom, top = seen.extent
    ratio = (right - left) / (top - bottom)
    is_stretched = seen.is_graded or not 1 / _MOST_SLENDER <= ratio <= _MOST_SLENDER
    if seen.is_graded:
        ax.set_xscale("log")
        edges = np.geomspace(left, right, len(seen.values) + 1), np.linspace(bottom, top, len(seen.values) + 1)
    image = (
        ax.pcolormesh(*edges, seen.values, rasterized=True)
        if seen.is_graded
        else ax.imshow(seen.values, origin="lower", extent=seen.extent, aspect="auto" if is_stretched else "equal")
    )
    image.set_clim(*figures.limits_of_constant(np.array(seen.limits)) or seen.limits)
    location = "bottom" if ratio > _WIDE and not is_stretched else "right"
    ax.figure.colorbar(image, ax=ax, location=location, format=ScalarFormatter(useOffset=False))


def _save(figure: Figure, path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path)
    except (OSError, ValueError) as error:
        raise InputError(f"the picture cannot be saved as {path}: {error}") from None
