"""How fast `map` is beside the first release, and how its memory grows with the raster.

python benchmarks/mapping.py RELEASE SCENES [lpcnn] [command] [gbrcn] [hcsae] ... [memory]

RELEASE is a checkout of commit 4af504a, and SCENES is UC Merced's folder. Without names it measures all but
`memory`, which needs 3 GB of temporary space.

Each checkout maps in a process of its own, in turns. Loading and tracing are left out, except from
`command`. The release's time per tile is the same on any raster, so it gets a smaller one where it is slow.
"""

import functools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine
from mapping_side import NETWORKS
from measuring import in_turns, report, run_command

from keras_rs.data.discovery.discover import discover
from keras_rs.data.raster.reader import read_image

TILE, PRESET = 256, "lpcnn_uc_merced"
HERE = Path(__file__).resolve().parent
Side = Callable[..., None]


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


def environment(checkout: Path) -> dict[str, str]:
    """Without the setting that today's commands make for themselves."""
    inherited = {name: value for name, value in os.environ.items() if name != "TF_ENABLE_ONEDNN_OPTS"}
    return inherited | {"PYTHONPATH": str(checkout), "PYTHONWARNINGS": "ignore"}


@contextmanager
def side(checkout: Path, **variables: str) -> Iterator[Side]:
    """Yields a function that calls this checkout's `map_raster`, and waits for it."""
    command, pipe = [sys.executable, HERE / "mapping_side.py"], subprocess.PIPE
    env = environment(checkout) | variables
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=env) as process:

        def call(**arguments: object) -> None:
            print(json.dumps(arguments, default=str), file=process.stdin, flush=True)
            if not process.stdout.readline():
                sys.exit(f"Mapping with {checkout} failed.")

        yield call


def compare(name: str, sides: dict[str, Side], scenes: list[np.ndarray], folder: Path) -> None:
    stride, across, rounds = (TILE, (12, 12), 3) if name == "lpcnn" else (TILE // 4, (5, 16), 2)

    def one_map(checkout: str, raster: Path, tiles: int) -> float:
        sharing = "approximate" if checkout == "now" and stride < TILE else True
        sides[checkout](
            model=name, raster=raster, out=folder / "map.tif", stride=stride, share_compute=sharing
        )
        return tiles**2

    def turn(checkout: str, tiles: int) -> Callable[[], float]:
        def square(count: int) -> Callable[[], float]:
            pixels = TILE + (count - 1) * stride
            raster = write_mosaic(folder / f"{pixels}.tif", scenes, pixels, pixels)
            return functools.partial(one_map, checkout, raster, count)

        turns = iter([square(2), *[square(tiles)] * rounds])  # The first is not timed.
        return lambda: next(turns)()

    print(f"{name}, stride {stride} px")
    work = {checkout: turn(checkout, tiles) for checkout, tiles in zip(sides, across, strict=True)}
    report(in_turns(work, rounds), "tiles/s", "release")


def command(release: Path, scenes: list[np.ndarray], folder: Path) -> None:
    def one_map(checkout: Path, raster: Path, tiles: int) -> float:
        arguments = [sys.executable, "-m", "keras_rs", "map", PRESET, raster, "map.tif", "--overwrite"]
        subprocess.run(arguments, env=environment(checkout), cwd=folder, check=True, capture_output=True)
        return tiles

    def turn(checkout: Path) -> Callable[[], float]:
        turns = iter([lambda: 0.0, functools.partial(one_map, checkout, raster, 24**2)])
        return lambda: next(turns)()

    raster = write_mosaic(folder / "whole.tif", scenes, 24 * TILE, 24 * TILE)
    print(f"keras-rs map {PRESET}, stride {TILE} px, with its start")
    report(in_turns({"release": turn(release), "now": turn(HERE.parent)}, 1), "tiles/s", "release")


def memory(scenes: list[np.ndarray], folder: Path) -> None:
    for name, layout in (("tiled", {"tiled": True}), ("striped", {"compress": "zstd", "zstd_level": 1})):
        for side in (6325, 20_000):
            raster = write_mosaic(folder / "large.tif", scenes, side, side, **layout)
            seconds, gigabytes, status = run_command(
                "map", PRESET, raster, folder / "large_map.tif", "--overwrite"
            )
            print(
                f"{name} {side} x {side}: {seconds:.0f} s, {gigabytes:.2f} GB, exit status {status}",
                flush=True,
            )


def main(release: Path, source: Path, parts: list[str]) -> None:
    with discover(source) as listing:
        scenes = [read_image(entry.file).pixels.values for entry in listing.entries[::14]]
    scenes = [scene for scene in scenes if scene.shape[:2] == (TILE, TILE)]
    with tempfile.TemporaryDirectory() as work, ExitStack() as stack:
        if "memory" in parts:
            memory(scenes, Path(work))
        if "command" in parts:
            command(release, scenes, Path(work))
        sides = {
            "release": stack.enter_context(side(release)),
            "now": stack.enter_context(side(HERE.parent, TF_ENABLE_ONEDNN_OPTS="1")),
        }
        for name in ("lpcnn", *NETWORKS):
            if name in parts:
                compare(name, sides, scenes, Path(work))


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    main(Path(sys.argv[1]).resolve(), Path(sys.argv[2]), sys.argv[3:] or ["command", "lpcnn", *NETWORKS])
