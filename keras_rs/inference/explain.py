"""`explain`: where in a scene the model saw its class."""

import itertools
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path, PurePath
from typing import Any

import matplotlib.image
import numpy as np
import pandas as pd

from keras_rs.errors import KerasRSError, first_few
from keras_rs.inference.images import Images, Inputs, Reading, open_images
from keras_rs.inference.load_model import Trained
from keras_rs.inference.trained import TrainedModel
from keras_rs.outputs import PathLike, check_file, check_folder, staged
from keras_rs.raster.missing import MIN_VALID_SHARE, valid_pixels
from keras_rs.raster.pictures import overlay, thumbnail
from keras_rs.raster.read_options import ReadOptions
from keras_rs.raster.reader import open_raster
from keras_rs.raster.writer import geotiff
from keras_rs.scenes.loading import reading_options
from keras_rs.tables import write_csv

INDEX = "heat_maps.csv"
_LONGEST_STEM = 50  # In any script, so many characters fit into a file's name.


def explain(
    model: Trained,
    inputs: Inputs,
    out: PathLike | None = None,
    *,
    class_name: str | None = None,
    overwrite: bool = False,
    **reading: Any,
) -> list[np.ndarray]:
    """Shows where in each scene the model saw its class, as a class activation map.

    LPCNN's maps are exact shares of the class's score. Other convolutional networks get Grad-CAM (Selvaraju
    et al. 2017), and transformers the scores of their tokens.

    Args:
        model: A trained model, or what `load_model` takes.
        inputs: Images, folders, zip archives, manifests, arrays or a scene set.
        out: A folder for each heat map as a picture over its scene, for a GeoTIFF of it if the scene is a
            georeferenced file, and for `heat_maps.csv`, which lists them.
        class_name: The class to look for. By default each scene's most probable one.
        overwrite: Replace those files.
        **reading: `bands`, `scale`, `offset`, `nodata`, `skip_unreadable`, `encoding`, as in `load_scenes`.

    Returns:
        For each scene, in order, a float32 array of its height and width. It runs from 0 to 1, where the
        evidence is strongest. Missing pixels are NaN.

    Raises:
        KerasRSError: A file cannot be read, the model lacks the class, or it is an export.

    Examples:
        >>> import keras_rs
        >>> heat = keras_rs.explain("model.keras", "scenes/checks", "heat")
        >>> len(heat), heat[0].shape
        (8, (32, 32))
    """
    return list(explanations(model, inputs, out, class_name, overwrite, reading_options(reading)))


def explanations(
    model: Trained,
    inputs: Inputs,
    out: PathLike | None,
    class_name: str | None,
    overwrite: bool,
    options: ReadOptions,
) -> Iterator[np.ndarray]:
    """`explain`, one scene at a time. The files appear in `out` after the last."""
    trained = TrainedModel(model)
    names = trained.class_names
    if trained.is_export:
        raise KerasRSError("An export has no gradients to make heat maps of. Give its .keras model.")
    if class_name is not None and str(class_name) not in names:
        known = first_few(map(repr, names), 50)
        raise KerasRSError(f"The model has no class {class_name!r}. It knows {known}.")
    class_index = None if class_name is None else names.index(str(class_name))
    with open_images(inputs, trained.metadata.imagery, options) as images, ExitStack() as stack:
        writer = None
        if out is not None:
            check_folder(Path(out), [INDEX], overwrite, images.files)
            writer = _Writer(stack.enter_context(staged(Path(out))), images, overwrite)
        from keras_rs.inference.class_maps import class_maps  # It starts TensorFlow.

        scenes, again = itertools.tee(images.read("Drawing heat maps"))
        maps = class_maps(trained.model, ((scene.pixels, class_index) for scene in again))
        for (heat, index, probability), scene in zip(maps, scenes, strict=True):
            is_valid = valid_pixels(scene.pixels)
            has_class = is_valid.mean() >= MIN_VALID_SHARE
            heat[~(is_valid & has_class)] = np.nan
            if writer is not None:
                writer.add(scene, heat, *((names[index], probability) if has_class else ()))
            yield heat
        if writer is not None:
            write_csv(pd.DataFrame(writer.rows), writer.stage / INDEX)


def heat_maps(
    trained: TrainedModel, scenes: Iterable[np.ndarray], classes: Iterable[int]
) -> list[np.ndarray]:
    """The evidence in each scene for the class of that index, at the scene's size."""
    from keras_rs.inference.class_maps import class_maps  # It starts TensorFlow.

    return [each.heat for each in class_maps(trained.model, zip(scenes, classes, strict=True))]


class _Writer:
    """Writes each explanation into `stage`, whose files are to move into its parent."""

    def __init__(self, stage: Path, images: Images, overwrite: bool) -> None:
        self.stage = stage
        self.imagery = images.imagery
        self.overwrite = overwrite
        folder = stage.parent.resolve()
        self.inputs = [x for x in images.files if isinstance(x, Path) and x.resolve().parent == folder]
        self.rows: list[dict[str, object]] = []
        self.stems: set[str] = set()

    def add(
        self, scene: Reading, heat: np.ndarray, class_name: str = "", probability: float = np.nan
    ) -> None:
        # Scenes of several folders may share a name, and some file systems ignore case.
        base = PurePath(scene.name).stem[:_LONGEST_STEM]
        stems = itertools.chain([base], (f"{base}_{number}" for number in itertools.count(2)))
        stem = next(stem for stem in stems if stem.casefold() not in self.stems)
        self.stems.add(stem.casefold())
        row = {"path": scene.name, "class": class_name, "probability": probability}
        self.rows.append(row | {"picture": f"{stem}_heat.png", "geotiff": ""})
        picture = overlay(thumbnail(scene.pixels, self.imagery, max(heat.shape)), heat)
        matplotlib.image.imsave(self._path(f"{stem}_heat.png"), picture, metadata={"Software": "keras_rs"})
        if scene.file is None:
            return
        with open_raster(scene.file) as raster:
            place = raster.place
        if place.is_placed:
            self.rows[-1]["geotiff"] = f"{stem}_heat.tif"
            with geotiff(self._path(f"{stem}_heat.tif"), heat[..., None], place, nodata=np.nan) as dataset:
                dataset.set_band_description(1, class_name or "no class")

    def _path(self, name: str) -> Path:
        check_file(self.stage.parent / name, self.overwrite, self.inputs)
        return self.stage / name
