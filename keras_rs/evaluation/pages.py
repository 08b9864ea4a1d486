"""Self-contained HTML pages."""

import base64
import io
from importlib import resources
from typing import Any, Literal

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


def data_uri(picture: Figure | np.ndarray, format: Literal["png", "jpeg"] = "png") -> str:
    """A figure, or an RGB array, as an address that holds the image itself. JPEG is for arrays."""
    buffer = io.BytesIO()
    if isinstance(picture, Figure):
        picture.savefig(buffer, format="png", dpi=130, metadata={"Software": "keras_rs"})
    elif format == "jpeg":
        quality = {"quality": 90, "subsampling": 0}
        matplotlib.image.imsave(buffer, np.ascontiguousarray(picture), format="jpeg", pil_kwargs=quality)
    else:
        matplotlib.image.imsave(
            buffer, np.ascontiguousarray(picture), format="png", metadata={"Software": "keras_rs"}
        )
    return f"data:image/{format};base64," + base64.b64encode(buffer.getvalue()).decode()
