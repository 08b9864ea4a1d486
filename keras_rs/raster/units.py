"""Brings a file's values to the units of the other scenes, or to those that a model was trained on."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from keras_rs.raster.imagery import Imagery
from keras_rs.raster.names import (
    find_one,
    layers_of,
)
from keras_rs.raster.options import ReadOptions
from keras_rs.raster.tags import Bands, Scaling, Units, conversion

_MOST_REFLECTANCE = 2


def units_of_set(file: Bands, indexes: Sequence[int], usual: Bands) -> tuple[tuple[Scaling, ...], str | None]:
    """What brings each of these bands to the units of the `usual` scenes, and a note for the user."""
    if file.scalings == usual.scalings and file.names == usual.names:
        return (), None
    found = [find_one(file, index, usual, range(len(usual.names))) for index in indexes]
    theirs = [index for index in found if index is not None]
    if len(theirs) < len(indexes) or len(layers_of(file)) > 1:
        theirs = list(indexes)
    if max(theirs) >= len(usual.names):
        return (), None
    scalings = conversion(file.units(indexes), usual.units(theirs), Scaling(), Scaling())
    note = "The scenes differ in their scale and offset tags. All are brought to the commonest units."
    return scalings, note if scalings else None


def units_of_model(
    file: Bands, indexes: Sequence[int], options: ReadOptions, imagery: Imagery
) -> tuple[tuple[Scaling, ...], str | None]:
    """What brings each of these bands to the units of a model's training, and a note for the user."""
    trained = Scaling(imagery.scale, imagery.offset)
    tags = list(map(Scaling, imagery.band_scales or (), imagery.band_offsets or ()))
    if not _takes_product_units(imagery, tags):
        pairs = zip(file.scalings, file.identities, strict=False)
        file = replace(file, scalings=tuple(Scaling() if own.unit else tag for tag, own in pairs))
    own = file.units(indexes)
    if tags and file.scalings and (scalings := _conversions(own, tags, options, imagery)):
        how = f"as with {scalings[0].flags}" if len(set(scalings)) == 1 else "by each band's scale and offset"
        return scalings, f"Bringing the values to the units of the training scenes, {how}."
    if options.rescales or not imagery.is_measured:
        return (), None
    if not trained.is_identity:
        return (), f"The model was trained with {trained.flags}; this has neither."
    if own.is_tagged and not (tags and Units(tags, None).is_tagged):
        return (), (
            f"The scale and offset tags ({own.tags[0].scale:g}, {own.tags[0].offset:g}) are not applied: "
            "the model seems to be trained on stored values. --scale and --offset apply them."
        )
    return (), None


def _takes_product_units(imagery: Imagery, tags: Sequence[Scaling]) -> bool:
    """Whether a model's tags lead to what a product's metadata lead to, and not to its stored values."""
    if imagery.band_units is None or not tags:  # Formats 1 and 2 did not read metadata.
        return False
    stored = (np.array(imagery.high) - imagery.offset) / imagery.scale
    scales, offsets = np.transpose(tags)
    return any(imagery.band_units) or np.median(stored * scales + offsets) < _MOST_REFLECTANCE


def _conversions(
    own: Units, tags: Sequence[Scaling], options: ReadOptions, imagery: Imagery
) -> tuple[Scaling, ...]:
    """Source by source, since the size of an elevation says nothing about the units of a reflectance."""
    scalings = [Scaling()] * imagery.band_count
    sources = [identity.source for identity in imagery.identities]
    for source in set(sources):
        bands = [band for band, other in enumerate(sources) if other == source]
        level = max(abs(bound[band]) for band in bands for bound in (imagery.low, imagery.high))
        given = Units([own.tags[band] for band in bands], None if source else own.level)
        target = Units([tags[band] for band in bands], level)
        found = conversion(given, target, options.scaling, Scaling(imagery.scale, imagery.offset))
        for band, scaling in zip(bands, found, strict=False):
            scalings[band] = scaling
    return () if all(scaling.is_identity for scaling in scalings) else tuple(scalings)


def level_note(file: Bands, indexes: Sequence[int], imagery: Imagery) -> str | None:
    """A warning, if the file's processing level is not that of the training scenes."""
    for index, theirs in zip(indexes, imagery.identities, strict=True):
        unit = file.identities[index].unit
        if unit and theirs.unit and unit != theirs.unit:
            return (
                f"The model was trained on {theirs.unit}, and this holds {unit}, so classes may be wrong. "
                "Use a product of the same processing level."
            )
    return None
