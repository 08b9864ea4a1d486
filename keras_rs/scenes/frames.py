"""Lists the scenes of a DataFrame, of a Hugging Face data set, or of its Parquet files.

An image in a row is written to a temporary file, so that it comes in through the one reader.
"""

import copy
import json
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import pandas as pd

from keras_rs.errors import KerasRSError, first_line
from keras_rs.raster.georeferencing import Georeferencing
from keras_rs.raster.writer import geotiff
from keras_rs.scenes.class_names import join_classes
from keras_rs.scenes.discovery.listing import Listing, split_in
from keras_rs.scenes.discovery.manifest import listing_of_frame

Row = dict[str, Any]
# Nested lists that are no higher or no wider than this hold boxes or outlines, and no pixels.
_MOST_COORDINATES = 4


def rows_of(source: Any) -> Iterable[Row] | None:
    """The rows of a Hugging Face data set, of Parquet files, or of a DataFrame. Other sources have none."""
    if isinstance(source, pd.DataFrame):
        return source.reset_index(drop=source.index.name is None).to_dict("records")
    if hasattr(source, "features"):
        return _data_set_rows(source)
    if isinstance(source, Mapping) and source and all(hasattr(part, "features") for part in source.values()):
        return (row for name, part in source.items() for row in _in_split(_data_set_rows(part), str(name)))
    files = _parquet_files(source)
    if not files:
        return None
    return (row for file in files for row in _in_split(_parquet_rows(file), file.stem, file.parent.name))


@contextmanager
def listed_rows(
    rows: Iterable[Row], labelled: bool, multi_label: bool, images: Path | None
) -> Iterator[Listing]:
    """The rows as a manifest. Its files last as long as the context."""
    with tempfile.TemporaryDirectory(prefix="keras-rs-") as folder:
        names = {}
        manifest = []
        for index, row in enumerate(rows):
            if pictures := [row.pop(column) for column in list(row) if _is_image(row[column])]:
                file = Path(folder, str(index))
                names[file] = _write(pictures[0], file) or str(index)
                row["path"] = str(file)
            manifest.append(row)
        if not manifest:
            raise KerasRSError("The table has no rows. Give it a row for each scene.")
        frame = pd.DataFrame(manifest)
        listing = listing_of_frame(frame, labelled=labelled, multi_label=multi_label, images=images)
        listing.entries = [replace(each, name=names.get(each.file, each.name)) for each in listing.entries]
        yield listing


def _in_split(rows: Iterable[Row], *names: str) -> Iterator[Row]:
    """Adds the split that one of the names mentions, unless a row has its own."""
    splits = [{"split": split} for split in map(split_in, names) if split]
    return ((splits[0] if splits else {}) | row for row in rows)


def _data_set_rows(data_set: Any) -> Iterator[Row]:
    class_names = {}
    for column, feature in dict(data_set.features or {}).items():
        class_names[column] = getattr(getattr(feature, "feature", feature), "names", None)
        if getattr(feature, "decode", False):  # Pillow would cut 16 bits to 8, and drop bands.
            encoded = copy.copy(feature)
            encoded.decode = False
            data_set = data_set.cast_column(column, encoded)
    return _with_class_names(data_set, class_names)


def _parquet_files(source: Any) -> list[Path]:
    """The Parquet files that are named, or those in a folder that hold images."""
    paths = source if isinstance(source, list | tuple) else [source]
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        return []
    files = []
    for path in map(Path, paths):
        if path.is_dir():
            inside = (file for depth in range(3) for file in sorted(path.glob("*/" * depth + "*.parquet")))
            files += [file for file in inside if "bytes" in str(_open(file).schema_arrow.types)]
        elif path.suffix.lower() == ".parquet":
            files += sorted(path.parent.glob(path.name)) or [path]
    return files


def _open(file: Path) -> Any:
    import pyarrow.parquet  # It is slow to import.

    try:
        return pyarrow.parquet.ParquetFile(file.absolute())
    except (OSError, pyarrow.ArrowException) as error:
        raise KerasRSError(
            f"Cannot read {file} as Parquet: {first_line(error)}. Download it again."
        ) from None


def _parquet_rows(file: Path) -> Iterator[Row]:
    with _open(file) as table:
        description = json.loads((table.schema_arrow.metadata or {}).get(b"huggingface", "{}"))
        class_names = {}
        for column, feature in description.get("info", {}).get("features", {}).items():
            element = feature[0] if isinstance(feature, list) else feature.get("feature", feature)
            class_names[column] = element.get("names")
        rows = (row for batch in table.iter_batches(64) for row in batch.to_pylist())
        yield from _with_class_names(rows, class_names)


def _with_class_names(rows: Iterable[Row], class_names: Mapping[str, list[str] | None]) -> Iterator[Row]:
    """Puts names in the place of indexes. A competition's test scenes, whose index is -1, are passed over."""
    for row in rows:
        indexes = {column: np.ravel(row[column]).tolist() for column, names in class_names.items() if names}
        if not any(index in (-1, None) for values in indexes.values() for index in values):
            yield row | {
                column: join_classes((class_names[column] or [])[index] for index in values)
                for column, values in indexes.items()
            }


def _is_image(value: Any) -> bool:
    if isinstance(value, Mapping):
        return "bytes" in value
    if isinstance(value, list) and value and isinstance(value[0], list):
        return min(len(value), len(value[0])) > _MOST_COORDINATES
    return hasattr(value, "getbands") or getattr(value, "ndim", 0) >= 2


def _write(image: Any, file: Path) -> str | None:
    """Writes an encoded image, one of Pillow's, or an array. Returns its name, if it has one."""
    if isinstance(image, Mapping):
        file.write_bytes(image["bytes"] or Path(image["path"]).read_bytes())
        return image.get("path") and PurePath(image["path"]).name
    if hasattr(image, "getbands"):
        image.save(file, "TIFF", compression="raw")
        return None
    values = np.atleast_3d(image)
    with geotiff(file, values, Georeferencing(values.shape[:2]), compress="none"):
        return None
