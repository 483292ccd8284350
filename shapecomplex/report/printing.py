"""A figure as a file. It takes no display, and nothing of the user's own Matplotlib settings."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from shapecomplex.errors import InputError, Problems
from shapecomplex.report.figure import Figure
from shapecomplex.report.layout import Page
from shapecomplex.report.matplotlib_cache import load_matplotlib
from shapecomplex.report.picture import data_url
from shapecomplex.settings import positive

WIDTH, DPI = 180.0, 300  # mm: two columns of a journal
_WIDTHS, _DPIS = (80, 500), (50, 1200)
_CAPTION_KEYS = {"png": "Description", "pdf": "Subject", "svg": "Description"}
# Journals ask for the first of these. The later ones have the letters that it lacks.
_FONTS = ("Arial", "Helvetica", "Liberation Sans", "DejaVu Sans")
_FONTS_BEYOND = ("Noto Sans CJK JP", "Microsoft YaHei", "Arial Unicode MS")
_STYLE = {
    "font.size": 7,
    "text.parse_math": False,  # or what stands between two $ is a formula
    "pdf.fonttype": 42,  # so that text can be edited
    "svg.fonttype": "none",
    "svg.hashsalt": "shapecomplex",
    "image.composite_image": False,
    "axes.linewidth": 0.5,
    "axes.labelpad": 2,
    "legend.fontsize": 6.5,
    **{
        f"{axis}tick.major.{n}": v
        for axis in "xy"
        for n, v in (("width", 0.5), ("size", 2), ("pad", 1.5))
    },
}
_DRAWING = threading.Lock()  # Matplotlib's settings are the whole process's


def figure_file(figure: Figure, path: Path, width: Any, dpi: Any) -> tuple[bytes, str]:
    """What a file of that name is to hold, and the caption."""
    problems, kind = Problems(), path.suffix.lower().lstrip(".")
    if kind not in _CAPTION_KEYS:
        problems.add(f"{path} is no name for a figure. Give a file ending in .png, .pdf or .svg.")
    for name, value, (low, high), unit in ("width", width, _WIDTHS, " mm"), ("dpi", dpi, _DPIS, ""):
        with problems.collect(f'Setting "{name}"'):
            if not low <= positive(value) <= high:
                raise InputError(f"{value} will not do. Give {low} to {high}{unit}.")
    problems.raise_any()
    with _drawn(figure, positive(width), positive(dpi)) as (canvas, caption):
        about = {_CAPTION_KEYS[kind]: caption}
        about |= {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(kind, {})  # type: ignore[arg-type]
        canvas.savefig(file := BytesIO(), format=kind, metadata=about)
    return file.getvalue(), caption


def caption_beside(path: Path) -> Path:
    return path.with_name(f"{path.stem}-caption.txt")


def keep_figure(figure: Figure, folder: Path) -> tuple[str, str]:
    """Writes figure.png and its caption in a finding's folder. Returns a data URL and that text."""
    from PIL.Image import fromarray

    with warnings.catch_warnings(), _drawn(figure, WIDTH, DPI) as (canvas, caption):
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")  # nobody asked for this one
        canvas.canvas.draw()
        image = fromarray(np.asarray(canvas.canvas.buffer_rgba())).convert("RGB")
    image.save(path := folder / "figure.png", dpi=(DPI, DPI), compress_level=1)
    caption_beside(path).write_text(f"{caption}\n", "utf-8")
    return data_url(np.asarray(image), "jpeg", quality=80, subsampling=0), caption


@contextmanager
def _drawn(figure: Figure, width: float, dpi: float) -> Iterator[tuple[Any, str]]:
    load_matplotlib()
    import matplotlib.figure  # slow to import
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.font_manager import fontManager

    there = {font.name for font in fontManager.ttflist}
    fonts = [name for name in (*_FONTS, *_FONTS_BEYOND) if name in there]
    with _DRAWING, matplotlib.rc_context():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE | {"font.family": fonts})  # type: ignore[arg-type]
        FigureCanvasAgg(canvas := matplotlib.figure.Figure(dpi=dpi))
        axes = canvas.add_axes((0, 0, 1, 1), frameon=False)
        axes.set_axis_off()
        yield canvas, Page(canvas, axes, figure, width, dpi / 25.4).draw()
