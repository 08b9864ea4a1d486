"""The public data sets that are known by name."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple


class HubArchive(NamedTuple):
    """A zip archive among the data sets of Hugging Face."""

    repository: str
    revision: str
    file: str
    md5: str


@dataclass(frozen=True)
class DataSet:
    """A data set as published. Without an `archive`, users get it by hand from its `url`."""

    name: str
    title: str
    classes: tuple[str, ...]
    scene_count: int
    side: int
    band_count: int
    train_ratio: float
    citation: str
    terms: str
    url: str
    archive: HubArchive | None = None
    band_names: tuple[str, ...] | None = None

    @property
    def folder(self) -> Path:
        """Where it lies on this machine."""
        home = Path(os.environ.get("KERAS_HOME", "~/.keras"), "datasets", "keras_rs")
        return Path(os.environ.get("KERAS_RS_DATA") or home).expanduser() / self.name

    @property
    def is_here(self) -> bool:
        """Hidden entries do not count: a killed download leaves one, and so does a file browser."""
        return self.folder.is_dir() and any(not path.name.startswith(".") for path in self.folder.iterdir())


def _names(text: str) -> tuple[str, ...]:
    return tuple(text.split())


_EUROSAT = DataSet(
    "eurosat",
    "EuroSAT",
    _names(
        "AnnualCrop Forest HerbaceousVegetation Highway Industrial Pasture PermanentCrop Residential River "
        "SeaLake"
    ),
    scene_count=27_000,
    side=64,
    band_count=3,
    train_ratio=0.8,
    citation="Helber, Bischke, Dengel and Borth 2019",
    terms="MIT",
    url="https://huggingface.co/datasets/torchgeo/eurosat",
    archive=HubArchive(
        "torchgeo/eurosat",
        "c877bcd43f099cd0196738f714544e355477f3fd",
        "EuroSAT.zip",
        "c8fa014336c82ac7804f0398fcb19387",
    ),
)
_DATA_SETS = (
    DataSet(
        "uc_merced",
        "UC Merced Land Use",
        _names(
            "agricultural airplane baseballdiamond beach buildings chaparral denseresidential forest freeway "
            "golfcourse harbor intersection mediumresidential mobilehomepark overpass parkinglot river "
            "runway sparseresidential storagetanks tenniscourt"
        ),
        scene_count=2100,
        side=256,
        band_count=3,
        train_ratio=0.8,
        citation="Yang and Newsam 2010",
        terms="public domain (USGS imagery)",
        url="https://huggingface.co/datasets/torchgeo/ucmerced",
        archive=HubArchive(
            "torchgeo/ucmerced",
            "7c5ef3454d9b1cccfa7ccde0c01fc8f00a45909a",
            "UCMerced_LandUse.zip",
            "5b7ec56793786b6dc8a908e8854ac0e4",
        ),
    ),
    DataSet(
        "siri_whu",
        "SIRI-WHU",
        _names(
            "agriculture commercial harbor idle_land industrial meadow overpass park pond residential river "
            "water"
        ),
        scene_count=2400,
        side=200,
        band_count=3,
        train_ratio=0.8,
        citation="Zhao, Zhong, Xia and Zhang 2016",
        terms="none found; ask its authors",
        url="http://rsidea.whu.edu.cn/resource_sharing.htm",
    ),
    DataSet(
        "aid",
        "AID",
        _names(
            "Airport BareLand BaseballField Beach Bridge Center Church Commercial DenseResidential Desert "
            "Farmland Forest Industrial Meadow MediumResidential Mountain Park Parking Playground Pond Port "
            "RailwayStation Resort River School SparseResidential Square Stadium StorageTanks Viaduct"
        ),
        scene_count=10_000,
        side=600,
        band_count=3,
        train_ratio=0.2,
        citation="Xia et al. 2017",
        terms="none found; ask its authors",
        url="https://captain-whu.github.io/AID/",
    ),
    _EUROSAT,
    replace(
        _EUROSAT,
        name="eurosat_ms",
        title="EuroSAT, all bands",
        band_count=13,
        band_names=_names("B01 B02 B03 B04 B05 B06 B07 B08 B09 B10 B11 B12 B8A"),
        archive=HubArchive(
            "torchgeo/eurosat",
            "1ce6f1bfb56db63fd91b6ecc466ea67f2509774c",
            "EuroSATallBands.zip",
            "5ac12b3b2557aa56e1826e981e8e200e",
        ),
    ),
    DataSet(
        "resisc45",
        "NWPU-RESISC45",
        _names(
            "airplane airport baseball_diamond basketball_court beach bridge chaparral church "
            "circular_farmland cloud commercial_area dense_residential desert forest freeway golf_course "
            "ground_track_field harbor industrial_area intersection island lake meadow medium_residential "
            "mobile_home_park mountain overpass palace parking_lot railway railway_station "
            "rectangular_farmland river roundabout runway sea_ice ship snowberg sparse_residential stadium "
            "storage_tank tennis_court terrace thermal_power_station wetland"
        ),
        scene_count=31_500,
        side=256,
        band_count=3,
        train_ratio=0.2,
        citation="Cheng, Han and Lu 2017",
        terms="CC BY-NC 4.0",
        url="https://huggingface.co/datasets/isaaccorley/resisc45",
        archive=HubArchive(
            "isaaccorley/resisc45",
            "883edc0eee77b2c84225472f10f126e3ed83fa6e",
            "NWPU-RESISC45.zip",
            "75206b2e16446591afa88e2628744886",
        ),
    ),
)
CATALOGUE = {data_set.name: data_set for data_set in _DATA_SETS}


def catalogued(source: object) -> DataSet | None:
    """The data set that `source` names. A file or folder of that name comes first."""
    return CATALOGUE.get(source) if isinstance(source, str) and not os.path.exists(source) else None
