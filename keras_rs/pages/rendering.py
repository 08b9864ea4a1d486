"""Fills the templates of self-contained HTML pages. Each template lies beside the code that uses it."""

import base64
import io
import json
from pathlib import Path
from typing import Any, Literal

import jinja2
import matplotlib.image
import numpy as np
from matplotlib.figure import Figure

from keras_rs.errors import kept_warnings

_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parents[1]),
    autoescape=jinja2.select_autoescape(),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
)
_TEMPLATES.filters["percent"] = lambda value: "n/a" if value is None else f"{value:.1%}"
_TEMPLATES.filters["thousands"] = "{:,}".format
_TEMPLATES.filters["json"] = lambda value: json.dumps(value, ensure_ascii=False)
_ENCODINGS = {"png": {}, "jpeg": {"quality": 90, "subsampling": 0}}


def render_page(template: str, **values: Any) -> str:
    """Fills a template with the job's warnings. In HTML, values are escaped."""
    return _TEMPLATES.get_template(template).render(warnings=kept_warnings(), **values)


def data_uri(picture: Figure | np.ndarray, format: Literal["png", "jpeg"] = "png") -> str:
    """A figure, or an RGB array, as an address that holds the image itself."""
    buffer = io.BytesIO()
    if isinstance(picture, Figure):
        picture.savefig(buffer, format=format, dpi=130)
    else:
        pixels = np.ascontiguousarray(picture)
        matplotlib.image.imsave(buffer, pixels, format=format, pil_kwargs=_ENCODINGS[format])
    return f"data:image/{format};base64," + base64.b64encode(buffer.getvalue()).decode()
