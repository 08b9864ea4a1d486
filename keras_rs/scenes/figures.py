"""Matplotlib figures that a notebook shows."""

import io

import matplotlib.figure


class Figure(matplotlib.figure.Figure):
    """Matplotlib's own shows as a line of text, unless pyplot has been used."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()
