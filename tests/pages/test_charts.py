"""The benchmark's page."""

import keras_rs
from keras_rs.benchmarking import charts, documents
from tests.pages.browsing import Page
from tests.support import textures


def test_a_bar_clears_the_dashed_line_where_the_table_has_a_small_p(browser, tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr(
        documents, "time_chart", lambda *given: drawn.append(charts.time_chart(*given)) or drawn[-1]
    )
    images, labels = textures(20)
    labels[::7] = labels[::7][::-1]  # No method gets every scene right.
    scenes = keras_rs.load_scenes(images, labels)
    keras_rs.benchmark(scenes, ["lbp", "gist", "color_histogram"], 4, out=tmp_path, train_ratio=0.7)
    page = Page(browser, tmp_path / "report.html")
    column = page.texts("thead th").index("p against best") + 1
    p_values = page.texts(f"tbody td:nth-child({column})")[1:]
    is_small = [text != "n/a" and float(text) < 0.05 for text in p_values]

    axes = drawn[-1].axes[0]
    first = axes.lines[-1].get_ydata()[0]
    bars = sorted((bar[:, 1] for bar in axes.collections[0].get_segments()), key=sum, reverse=True)
    assert [top < first - 1e-9 for _, top in bars[1:]] == is_small == [False, True]
    assert "95% interval of the difference" in axes.get_title("right") and page.all("img")
