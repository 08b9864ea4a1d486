"""The record of one decoded scene."""

from dataclasses import dataclass

from keras_rs.raster.choice import BandChoice
from keras_rs.raster.reader import Pixels
from keras_rs.raster.tags import Bands
from keras_rs.scenes.discovery.listing import Split
from keras_rs.scenes.ground import Footprint
from keras_rs.scenes.store import ArrayStore


@dataclass(frozen=True)
class Scene:
    """`key` ranks it in a split, and `digest` identifies its pixels, which lie in `slots` of the `store`.

    `look`, `footprint` and `group` tell whether another scene is the same ground.
    """

    path: str
    label: str
    split: Split | None
    group: str | None
    key: str
    digest: str
    look: bytes
    footprint: Footprint | None
    shape: tuple[int, int]
    dtype: str
    bands: Bands
    ground_resolution: float | None
    store: ArrayStore
    slots: tuple[int, ...]
    choice: BandChoice = BandChoice(())  # noqa: RUF009

    @property
    def pixels(self) -> Pixels:
        """The stored values, and where they are missing."""
        return Pixels(*(self.store[slot] for slot in self.slots))

    @property
    def band_names(self) -> tuple[str, ...]:
        """The names of the chosen bands."""
        return self.choice.names(self.bands)

    @property
    def may_have_gaps(self) -> bool:
        """Whether some value can be missing."""
        is_masked = self.choice.transparency is not None or self.choice.nodata is not None
        return is_masked or len(self.slots) > 1 or "float" in self.dtype
