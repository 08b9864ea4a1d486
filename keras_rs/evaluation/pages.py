"""Self-contained HTML pages."""

import base64
import io
from importlib import resources
from typing import Any

import jinja2
import matplotlib.image
import numpy as np
from matplotlib.figure import Figure


def render_page(template: str, **values: Any) -> str:
    """Fills one of this package's templates. Every value is escaped."""
    loader = jinja2.FunctionLoader(
        lambda name: (resources.files("keras_rs.evaluation") / name).read_text(encoding="utf-8")
    )
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.filters["percent"] = lambda value: "n/a" if value is None else f"{value:.1%}"
    return environment.get_template(template).render(**values)


def data_uri(picture: Figure | np.ndarray) -> str:
    """A figure, or an RGB array, as an address that holds the PNG itself."""
    buffer = io.BytesIO()
    if isinstance(picture, Figure):
        picture.savefig(buffer, format="png", dpi=130, metadata={"Software": "keras_rs"})
    else:
        matplotlib.image.imsave(
            buffer, np.ascontiguousarray(picture), format="png", metadata={"Software": "keras_rs"}
        )
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
