"""The tutorial on STAC is the source of a notebook. `python -m tests.docs.test_notebook` writes that."""

import json
import re
from pathlib import Path

import geopandas
import numpy as np
import pytest
import shapely

from tests.docs.following import DOCS
from tests.raster.serving import COMMON_NAMES, serving, stac_item
from tests.support import UTM, write_raster

PAGE = DOCS / "tutorials" / "stac-to-areas.md"
NOTEBOOK = PAGE.with_suffix(".ipynb")
COVERS = {"crop": [480, 800, 700, 3400], "town": [1200, 1400, 1600, 2200], "water": [450, 500, 300, 150]}
TRUTH = np.indices((72, 72))[1] // 24


def notebook_of(page):
    cells = []
    for number, text in enumerate(re.split(r"```python\n(.*?)```", page, flags=re.DOTALL)):
        cell = {"cell_type": "markdown", "metadata": {}, "source": text.strip().splitlines(keepends=True)}
        cells.append(
            cell | {"cell_type": "code", "execution_count": None, "outputs": []} if number % 2 else cell
        )
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    return {"cells": cells, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 4}


def test_the_notebook_is_the_page():
    assert json.loads(NOTEBOOK.read_bytes()) == notebook_of(PAGE.read_text(encoding="utf-8"))


def write_catalogue(folder, url, random):
    items = []
    for day, cloud in (("2024-06-10", np.s_[:20]), ("2024-07-20", np.s_[60:])):
        values = np.array(list(COVERS.values()))[TRUTH] * random.normal(1, 0.08, (72, 72, 4)) + 1000
        classes = np.full(TRUTH.shape, 4, np.uint8)
        values[cloud] = 9000
        classes[cloud] = 9
        for index, band in enumerate(COMMON_NAMES):
            write_raster(folder / day / f"{band}.tif", np.uint16(values[..., index]), "COG", **UTM)
        write_raster(folder / day / "SCL.tif", classes, "COG", **UTM)
        items.append(stac_item(f"{url}/{day}/{{}}.tif", day, **{"eo:cloud_cover": 20}))
    (folder / "search").write_text(json.dumps({"type": "FeatureCollection", "features": items}))


@pytest.mark.slow
def test_the_notebook_goes_from_items_to_areas(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    corners = [(24 * cover + 4, top) for cover in range(3) for top in (4, 28, 52)]
    squares = [
        shapely.box(*UTM["transform"] * (x, y), *UTM["transform"] * (x + 16, y + 16)) for x, y in corners
    ]
    fields = geopandas.GeoDataFrame({"label": np.repeat(list(COVERS), 3)}, geometry=squares, crs=UTM["crs"])
    fields.to_file("fields.gpkg")
    cells = json.loads(NOTEBOOK.read_bytes())["cells"]
    *before, last = ("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    names = {}
    with serving(tmp_path) as site:
        write_catalogue(tmp_path, site.url, rng)
        for code in before:
            local = re.sub(r"https://[^\"]+", site.url, code)
            exec(local.replace("bands=bands", "bands=bands, weights='none'"), names)
        assert Path("sample/label.html").exists()
        sample = geopandas.read_file("sample/sample.geojson")
        points = sample.geometry.to_crs(UTM["crs"])
        columns = ((points.x - UTM["transform"].c) / 2).astype(int)
        labelled = sample.drop(columns="geometry").assign(label=np.array(list(COVERS))[TRUTH[0, columns]])
        labelled.assign(x=points.x, y=points.y).to_csv("sample_labelled.csv", index=False)
        exec(last, names)
    areas = names["result"].areas.set_index("class").loc[list(COVERS)]
    np.testing.assert_allclose(areas["estimated_m2"], 4 * 64 * np.array([20, 24, 20]), rtol=0.1)
    assert (areas["low_m2"] <= areas["estimated_m2"]).all()


if __name__ == "__main__":
    NOTEBOOK.write_text(json.dumps(notebook_of(PAGE.read_text(encoding="utf-8")), indent=1) + "\n")
