"""Mapping: a mosaic against `predict`, shared compute against tile by tile, and memory against size.

python benchmarks/mapping.py RUN [mosaic] [sharing] [memory]

RUN is a run of `lpcnn` on UC Merced. `memory` needs 3 GB of temporary space.
"""

import functools
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from affine import Affine
from measuring import in_turns, report, run_command

import keras_rs
from keras_rs.data.raster.reader import read_image

TILE = 256


def write_mosaic(path: Path, scenes: list[np.ndarray], height: int, width: int, **layout: object) -> Path:
    """The scenes row by row, over and over."""
    across = -(-width // TILE)
    place = {"crs": "EPSG:32611", "transform": Affine(0.3, 0, 500_000, 0, -0.3, 4_000_000)}
    with (
        rasterio.Env(GDAL_CACHEMAX=2**26),
        rasterio.open(path, "w", "GTiff", width, height, 3, dtype="uint8", **place, **layout) as dataset,
    ):
        for row, top in enumerate(range(0, height, TILE)):
            strip = np.hstack([scenes[(row * across + column) % len(scenes)] for column in range(across)])[
                : height - top, :width
            ]
            dataset.write(np.moveaxis(strip, -1, 0), window=((top, top + len(strip)), (0, width)))
    return path


def read(path: Path) -> np.ndarray:
    with rasterio.open(path) as dataset:
        return dataset.read(1)


def mosaic(run: Path, scenes: list[np.ndarray], folder: Path) -> None:
    model = keras_rs.load_model(run)
    keras_rs.map_raster(
        model, write_mosaic(folder / "mosaic.tif", scenes, 20 * TILE, 20 * TILE), folder / "mosaic_map.tif"
    )
    found = np.array(model.class_names)[read(folder / "mosaic_map.tif").ravel()]
    print(
        f"{(found == keras_rs.predict(model, scenes[:400])['predicted']).sum()} of 400 cells have the class "
        "that predict gives"
    )


def sharing(run: Path, scenes: list[np.ndarray], folder: Path) -> None:
    model, raster = keras_rs.load_model(run), write_mosaic(folder / "shared.tif", scenes, 5632, 5632)

    def one_map(name: str) -> float:
        outputs = {"out": folder / f"{name}.tif", "confidence": folder / f"{name} confidence.tif"}
        keras_rs.map_raster(
            model, raster, stride=TILE // 4, share_compute=name == "shared compute", overwrite=True, **outputs
        )
        return 5632**2 / 1e6

    names = "tile by tile", "shared compute"
    report(in_turns({name: functools.partial(one_map, name) for name in names}, 2), "Mpx/s", names[0])
    for kind in ("", " confidence"):
        first, second = (read(folder / f"{name}{kind}.tif").astype(float) for name in names)
        print(f"largest difference in{kind or ' class'}: {np.abs(first - second).max():.1g}")


def memory(run: Path, scenes: list[np.ndarray], folder: Path) -> None:
    for name, layout in (("tiled", {"tiled": True}), ("striped", {"compress": "zstd", "zstd_level": 1})):
        for side in (6325, 20_000):
            raster = write_mosaic(folder / "large.tif", scenes, side, side, **layout)
            seconds, gigabytes, status = run_command(
                "map", run, raster, folder / "large_map.tif", "--overwrite"
            )
            print(
                f"{name} {side} x {side}: {seconds:.0f} s, {gigabytes:.2f} GB, exit status {status}",
                flush=True,
            )


def main(run: Path, parts: list[str]) -> None:
    scenes = [read_image(Path(path)).pixels.values for path in pd.read_csv(run / "predictions.csv")["path"]]
    with tempfile.TemporaryDirectory() as folder:
        for part in (memory, mosaic, sharing):  # Memory first: a child's peak starts at its parent's size.
            if not parts or part.__name__ in parts:
                part(run, [scene for scene in scenes if scene.shape[:2] == (TILE, TILE)], Path(folder))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
