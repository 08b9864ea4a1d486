"""Times whole commands, start-up included, in turns with a timm script or an earlier checkout.

python benchmarks/commands.py [ROW...] --scenes UC_MERCED --data DATA --timm PYTHON --earlier CHECKOUT

UC_MERCED is that data set's folder. DATA holds `dubai/`, `mato_grosso/` and `uc_merced_jpeg/`. PYTHON is an
interpreter for `timm_script.py`. Without rows, all are measured. It prints a Markdown table.
"""

import argparse
import json
import os
import shlex
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
from measuring import HERE, KEEP_MEMORY, USER_ENVIRONMENT, median_ratio


class Row(NamedTuple):
    """A command, the commands that fill the cache before it, and the timm script's that do the same."""

    command: str
    before: tuple[str, ...] = ()
    timm: tuple[str, ...] = ()


class Timing(NamedTuple):
    seconds: float
    gigabytes: float


_MOBILENET = "train mobilenet_v3 {scenes} --out run"
_DINOV2 = "train dinov2 {work}/sixty --out run"
_DUBAI = "train-map {data}/dubai/tile_4.tif {data}/dubai/tile_4_labels.geojson --out out"
_MAP = "map lpcnn_uc_merced {work}/mosaic.tif map.tif --stride 64"
ROWS = {
    "train": Row(_MOBILENET, timm=("train {scenes} probe.npz",)),
    "predict": Row(
        "predict run {data}/uc_merced_jpeg --out classes.csv",
        ("train mobilenet_v3 {work}/sixty --out run",),
        ("train {work}/sixty probe.npz", "predict {data}/uc_merced_jpeg probe.npz"),
    ),
    "train_map": Row(_DUBAI),
    "more_labels": Row(_DUBAI, ("train-map {data}/dubai/tile_4.tif {work}/fewer.geojson --out fewer",)),
    "series": Row("train-map {data}/mato_grosso {data}/mato_grosso_points.csv --out out"),
    "cached_train": Row("train dinov2 {work}/sixty --out again --seed 1", (_DINOV2,)),
    "suggest": Row("suggest {work}/sixty --out round --count 10", (_DINOV2,)),
    "export": Row("export run model.onnx", (_DINOV2,)),
    "explain": Row("explain run {work}/twenty --out heat", (_DINOV2,)),
    "inspect": Row("inspect {data}/uc_merced_jpeg"),
    "map": Row(_MAP, (_MAP.replace("map.tif", "first.tif"),)),
}


def write_inputs(work: Path, data: Path) -> None:
    """Small scene sets, four fifths of Dubai's shapes, and a mosaic of 24 x 24 scenes."""
    files = sorted((data / "uc_merced_jpeg").rglob("*.jpg"))
    for name, chosen in {"sixty": files[:600:10], "twenty": files[5:600:30]}.items():
        for file in chosen:
            (work / name / file.parent.name).mkdir(parents=True, exist_ok=True)
            shutil.copy(file, work / name / file.parent.name)
    shapes = json.loads((data / "dubai/tile_4_labels.geojson").read_text())
    del shapes["features"][::5]
    (work / "fewer.geojson").write_text(json.dumps(shapes))
    side = 24
    grid = {"crs": "EPSG:32633", "transform": rasterio.Affine(0.3, 0, 500_000, 0, -0.3, 5_300_000)}
    layout = {"width": 256 * side, "height": 256 * side, "count": 3, "dtype": "uint8", "tiled": True}
    with rasterio.open(work / "mosaic.tif", "w", "GTiff", **layout, **grid) as mosaic:
        for number, (row, column) in enumerate(np.ndindex(side, side)):
            with rasterio.open(files[number * 37 % len(files)]) as scene:
                window = rasterio.windows.Window(256 * column, 256 * row, 256, 256)
                mosaic.write(scene.read(out_shape=(3, 256, 256)), window=window)


def time_last(program: list[object], commands: list[str], environment: dict[str, str]) -> Timing:
    """Runs commands in a new folder, with an empty cache, and times the last."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log.txt")
        environment = USER_ENVIRONMENT | environment | {"KERAS_RS_CACHE": f"{folder}/cache"}
        for command in commands:
            with log.open("w") as file:
                started = time.perf_counter()
                arguments = [*map(str, program), *shlex.split(command)]
                process = subprocess.Popen(arguments, cwd=folder, env=environment, stdout=file, stderr=file)
                _, status, usage = os.wait4(process.pid, 0)
            if status:
                sys.exit(f"{command} failed:\n{log.read_text()}")
        return Timing(time.perf_counter() - started, usage.ru_maxrss * 1024 / 1e9)


def measure(row: Row, options: argparse.Namespace, work: Path) -> str:
    """The cells of a row: our seconds and memory, the other side's, and the ratio of speeds."""
    folders = {"scenes": options.scenes, "data": options.data, "work": work}
    quoted = {name: shlex.quote(str(folder)) for name, folder in folders.items()}
    commands = [command.format(**quoted) for command in (*row.before, row.command)]
    keras_rs = [sys.executable, "-m", "keras_rs"]
    ours, others = [], []
    for _ in range(options.rounds):
        ours.append(time_last(keras_rs, commands, {"PYTHONPATH": str(HERE)}))
        if row.timm:
            script = [options.timm, HERE / "benchmarks" / "timm_script.py"]
            others.append(time_last(script, [command.format(**quoted) for command in row.timm], KEEP_MEMORY))
        else:
            others.append(time_last(keras_rs, commands, {"PYTHONPATH": str(options.earlier)}))
    cells = []
    for timings in (ours, others):
        cells.append(f"{statistics.median(timing.seconds for timing in timings):.1f}")
        cells.append(f"{max(timing.gigabytes for timing in timings):.1f}")
    ratio = median_ratio([timing.seconds for timing in others], [timing.seconds for timing in ours])
    return " | ".join([*cells, f"{ratio:.2f}"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("rows", nargs="*", default=list(ROWS), help=", ".join(ROWS))
    for name in ("scenes", "data", "timm", "earlier"):
        parser.add_argument(f"--{name}", type=lambda text: Path(text).absolute(), required=True)
    parser.add_argument("--rounds", type=int, default=1)
    options = parser.parse_args()
    print("| row | seconds | GB | the other's seconds | its GB | our speed |\n|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as work:
        write_inputs(Path(work), options.data)
        for name in options.rows:
            print(f"| {name} | {measure(ROWS[name], options, Path(work))} |", flush=True)


if __name__ == "__main__":
    main()
