"""Whole commands, start-up included, in turns with another checkout of keras_rs and with plain scripts.

python benchmarks/commands.py CHECKOUT [ROW...] --scenes UC_MERCED --data DATA [--peers PYTHON] [--rounds N]

UC_MERCED is that data set's folder, and DATA holds `dubai/` and `uc_merced_jpeg/`. PYTHON is an interpreter
with torch, transformers and Pillow. Without rows, all are measured. Each row starts with an empty cache.
"""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import rasterio
from measuring import HERE, KEEP_MEMORY, USER_ENVIRONMENT, median_ratio

PEERS = HERE / "benchmarks" / "peers.py"
OURS, OTHER = "keras-rs", "the other checkout"


class Timing(NamedTuple):
    seconds: float
    gigabytes: float


class Bench:
    """Runs commands in one working folder, with one cache."""

    def __init__(self, options: argparse.Namespace, work: Path) -> None:
        self.options = options
        self.work = work

    def run(self, command: Sequence[object], checkout: Path = HERE, **environment: str) -> Timing:
        environment |= {"PYTHONPATH": str(checkout), "KERAS_RS_CACHE": str(self.work / "cache")}
        with open(self.work / "log.txt", "w") as log:
            started = time.perf_counter()
            process = subprocess.Popen(
                list(map(str, command)),
                cwd=self.work,
                env=USER_ENVIRONMENT | environment,
                stdout=log,
                stderr=log,
            )
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"{command} failed:\n{(self.work / 'log.txt').read_text()}")
        return Timing(time.perf_counter() - started, usage.ru_maxrss * 1024 / 1e9)

    def ours(self, *arguments: object) -> Timing:
        return self.run([sys.executable, "-m", "keras_rs", *arguments, "--overwrite"])

    def other(self, *arguments: object) -> Timing:
        return self.run([sys.executable, "-m", "keras_rs", *arguments, "--overwrite"], self.options.checkout)

    def in_turns(self, sides: dict[str, Callable[[], Timing]], rounds: int) -> dict[str, list[Timing]]:
        turns = [[side() for side in sides.values()] for _ in range(self.options.rounds or rounds)]
        return dict(zip(sides, map(list, zip(*turns, strict=True)), strict=True))

    def accuracy(self, run: str) -> str:
        return (
            f"accuracy {json.loads((self.work / run / 'metrics.json').read_text())['overall_accuracy']:.2%}"
        )


def show(side: str, timings: list[Timing], against: list[Timing], note: str = "") -> None:
    seconds = [timing.seconds for timing in timings]
    ratio = median_ratio([timing.seconds for timing in against], seconds)
    memory = max(timing.gigabytes for timing in timings)
    print(f"| {side} | {statistics.median(seconds):.1f} | {ratio:.2f} | {memory:.2f} | {note} |", flush=True)


def predict(bench: Bench, preset: str, images: Path, peers: Sequence[str], rounds: int) -> None:
    """Each side but the first run finds the model's graph in the cache. `predict` keeps no features."""
    one = next(path for path in images.rglob("*") if path.suffix in (".jpg", ".tif"))
    first = bench.ours("predict", preset, one, "--out", "first.csv")
    bench.ours("predict", preset, one, "--precision", "int8", "--out", "first.csv")
    bench.run([sys.executable, PEERS, "prepare", preset])
    sides = {
        OTHER: lambda: bench.other("predict", preset, images, "--out", "0.csv"),
        OURS: lambda: bench.ours("predict", preset, images, "--out", "1.csv"),
        f"{OURS}, int8": lambda: bench.ours(
            "predict", preset, images, "--precision", "int8", "--out", "2.csv"
        ),
    }
    for peer in peers:
        if python := sys.executable if peer == "onnxruntime" else bench.options.peers:
            command = [python, PEERS, peer, images, f"{len(sides)}.csv"]
            sides[f"a script with {peer}"] = lambda command=command: bench.run(command, **KEEP_MEMORY)
    timings = bench.in_turns(sides, rounds)
    tables = [pd.read_csv(bench.work / f"{number}.csv", index_col="path") for number in range(len(sides))]
    expected, *_ = found = [table.filter(regex="^p_").sort_index().to_numpy() for table in tables]
    for side, rows in zip(sides, found, strict=True):
        changed = np.sum(rows.argmax(axis=1) != expected.argmax(axis=1))
        note = f"{changed} of {len(rows)} changed; off by {np.abs(rows - expected).max():.0e}"
        show(side, timings[side], timings[OTHER], note)
    print(f"| {OURS}, one file with an empty cache | {first.seconds:.1f} | | {first.gigabytes:.2f} | |")


def lpcnn_jpeg(bench: Bench) -> None:
    predict(bench, "lpcnn_uc_merced", bench.options.data / "uc_merced_jpeg", ["pytorch", "onnxruntime"], 3)


def lpcnn_tiff(bench: Bench) -> None:
    predict(bench, "lpcnn_uc_merced", bench.options.scenes, ["pytorch", "onnxruntime"], 3)


def dinov2(bench: Bench) -> None:
    record = json.loads((HERE / "keras_rs/presets/dinov2_uc_merced_v2.json").read_text())
    held_out = set(record["test_scenes"].split())
    (bench.work / "images").mkdir()
    for path in bench.options.scenes.rglob("*.tif"):
        if path.stem in held_out:
            shutil.copy(path, bench.work / "images")
    predict(bench, "dinov2_uc_merced_v2", bench.work / "images", ["transformers"], 1)


def train(bench: Bench) -> None:
    """A checkout without a cache takes as long for any seed, so it runs once."""
    command = "train", "dinov2", bench.options.scenes, "--out"
    first = [bench.ours(*command, "first")]
    other = [bench.other(*command, "other")]
    again = [bench.ours(*command, "again", "--seed", 1)]
    show(OTHER, other, other, bench.accuracy("other"))
    show(OURS, first, other, bench.accuracy("first"))
    show(f"{OURS}, another seed", again, other, bench.accuracy("again"))


def train_map(bench: Bench) -> None:
    """For the last line, a run on four fifths of the shapes has filled the cache."""
    raster, labels = (bench.options.data / f"dubai/tile_4{end}" for end in (".tif", "_labels.geojson"))
    fewer = json.loads(labels.read_text())
    del fewer["features"][::5]
    (bench.work / "fewer.geojson").write_text(json.dumps(fewer))
    first = [bench.ours("train-map", raster, labels, "--out", "first")]
    other = [bench.other("train-map", raster, labels, "--out", "other")]
    shutil.rmtree(bench.work / "cache")
    bench.ours("train-map", raster, "fewer.geojson", "--out", "fewer")
    again = [bench.ours("train-map", raster, labels, "--out", "again")]
    show(OTHER, other, other)
    show(OURS, first, other)
    show(f"{OURS}, with more labels", again, other)


def mosaic(bench: Bench, side: int) -> Path:
    """A raster of `side` x `side` scenes."""
    scenes = sorted((bench.options.data / "uc_merced_jpeg").rglob("*.jpg"))
    path = bench.work / f"mosaic_{side}.tif"
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(0.3, 0, 500_000, 0, -0.3, 5_300_000)}
    with rasterio.open(
        path, "w", "GTiff", 256 * side, 256 * side, 3, dtype="uint8", tiled=True, **place
    ) as out:
        for number, (row, column) in enumerate(np.ndindex(side, side)):
            with rasterio.open(scenes[number * 37 % len(scenes)]) as scene:
                window = rasterio.windows.Window(256 * column, 256 * row, 256, 256)
                out.write(scene.read(out_shape=(3, 256, 256)), window=window)
    return path


def map_strides(bench: Bench) -> None:
    """576 tiles. Speeds are against our whole stride, and the last line shows that memory stays flat."""
    command = "map", "lpcnn_uc_merced", mosaic(bench, 24), "map.tif"
    sides = {
        OURS: lambda: bench.ours(*command),
        f"{OURS}, a quarter stride": lambda: bench.ours(*command, "--stride", 64),
        OTHER: lambda: bench.other(*command),
        f"{OTHER}, a quarter stride": lambda: bench.other(*command, "--stride", 64),
    }
    for side in list(sides.values())[:2]:
        side()
    timings = bench.in_turns(sides, 3)
    for side in sides:
        show(side, timings[side], timings[OURS])
    large = bench.ours("map", "lpcnn_uc_merced", mosaic(bench, 48), "map.tif", "--stride", 64)
    show(f"{OURS}, a quarter stride, four times the area", [large], timings[OURS][:1])


ROWS = {row.__name__: row for row in (lpcnn_jpeg, lpcnn_tiff, dinov2, train, train_map, map_strides)}


def main() -> None:
    def path(text: str) -> Path:
        return Path(text).absolute()

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("checkout", type=path)
    parser.add_argument("rows", nargs="*", default=list(ROWS), help=", ".join(ROWS))
    parser.add_argument("--scenes", type=path, required=True)
    parser.add_argument("--data", type=path, required=True)
    parser.add_argument("--peers", type=path)
    parser.add_argument("--rounds", type=int, help="By default 3 for short commands. Training runs once.")
    options = parser.parse_args()
    for row in [ROWS[name] for name in options.rows]:
        print(f"\n| {row.__name__} | seconds | speed | peak GB | |\n|---|---|---|---|---|", flush=True)
        with tempfile.TemporaryDirectory() as work:
            row(Bench(options, Path(work)))


if __name__ == "__main__":
    main()
