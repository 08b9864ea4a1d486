"""How scenes were read, as chips and models record it."""

import statistics
from collections.abc import Sequence
from typing import Any

from keras_rs.data.raster.bands import BandChoice
from keras_rs.data.raster.options import ReadOptions
from keras_rs.data.raster.tags import Bands, Origin, Scaling


def provenance(scenes: Sequence[tuple[Bands, BandChoice]], options: ReadOptions) -> dict[str, Any]:
    """The fields of `Imagery` that let other files be read as most of these were."""
    origin = statistics.mode(origin_of(file, choice, options) for file, choice in scenes)
    tags = statistics.mode(tags_of(file, choice) for file, choice in scenes)
    return {
        "source_bands": origin.bands,
        "source_band_count": origin.band_count if origin.bands else None,
        "source_dtype": origin.dtype or None,
        "nodata": origin.nodata,
        "scale": options.scale,
        "offset": options.offset,
        "band_scales": tuple(tag.scale for tag in tags),
        "band_offsets": tuple(tag.offset for tag in tags),
    }


def origin_of(file: Bands, choice: BandChoice, options: ReadOptions) -> Origin:
    """Where the chosen bands come from. For a chip, that is the raster from which it was cut."""
    source = file.origin or Origin(None, len(file.names), file.dtype or "", None)
    bands = source.bands
    if options.bands:
        bands = tuple(bands[index] if bands else index + 1 for index in choice.indexes)
    return Origin(
        bands, source.band_count, source.dtype, source.nodata if choice.nodata is None else choice.nodata
    )


def tags_of(file: Bands, choice: BandChoice) -> tuple[Scaling, ...]:
    """What leads from the chosen bands, in their new units, to physical values."""
    tags = file.units(choice.indexes).tags
    if not choice.scalings:
        return tuple(tags)
    return tuple(scaling.inverse().then(tag) for scaling, tag in zip(choice.scalings, tags, strict=True))
