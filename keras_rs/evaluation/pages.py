from keras_rs.pages import rendering
from keras_rs.pages.rendering import data_uri  # noqa: F401


def render_page(template, **values):
    return rendering.render_page(f"benchmarking/{template}", **values)
