"""Time and memory with ten times the scenes, and the refusal of oversized input under a memory cap.

python benchmarks/scale.py SCENES

SCENES is a folder of class folders. The larger set needs about 6 GB of temporary space for UC Merced.
"""

import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import rasterio
from measuring import run_command

from keras_rs.raster.archives import MAX_UNPACKED_BYTES
from keras_rs.raster.reader import read_image
from keras_rs.raster.writer import ungeoreferenced_is_fine
from keras_rs.scenes.discovery.discover import discover


def enlarge(source: Path, folder: Path, times: int) -> Path:
    """Each scene `times` over as JPEG, shifted so that no two are the same."""
    with discover(source) as listing:
        paths = [entry.file for entry in listing.entries]
    for path in paths:
        pixels = np.moveaxis(read_image(path).pixels.values, -1, 0)
        (folder / path.parent.name).mkdir(parents=True, exist_ok=True)
        for copy in range(times):
            with rasterio.open(
                folder / path.parent.name / f"{path.stem}_{copy}.jpg",
                "w",
                "JPEG",
                *pixels.shape[::-1],
                dtype="uint8",
            ) as dataset:
                dataset.write(np.roll(pixels, 8 * copy, axis=2))
    return folder


def show(title: str, *arguments: object, limit_bytes: int | None = None) -> None:
    seconds, gigabytes, status = run_command(*arguments, limit_bytes=limit_bytes)
    print(f"{title}: {seconds:.0f} s, {gigabytes:.2f} GB, exit status {status}", flush=True)


def main(source: Path, folder: Path) -> None:
    for times, scenes in ((1, source), (10, enlarge(source, folder / "scenes", 10))):
        run = folder / f"run{times}"
        show(
            f"{times} x, one epoch",
            "train",
            "lpcnn",
            scenes,
            "--out",
            run,
            "--set",
            "epochs=1",
            "--train-ratio",
            1,
        )
        show(f"{times} x, predict", "predict", run, scenes)

    rasterio.open(
        folder / "huge.tif", "w", "GTiff", 100_000, 100_000, 3, dtype="uint8", tiled=True, sparse_ok=True
    ).close()
    with zipfile.ZipFile(folder / "huge.zip", "w") as archive:
        archive.writestr("a/b.tif", b"x")
        archive.filelist[0].file_size = MAX_UNPACKED_BYTES + 1
    for name in ("huge.tif", "huge.zip"):
        show(f"{name} under 2 GB", "predict", run, folder / name, limit_bytes=2 * 10**9)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as work, ungeoreferenced_is_fine():
        main(Path(sys.argv[1]), Path(work))
