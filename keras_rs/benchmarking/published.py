"""Overall accuracies that others published, to print beside ours."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Published(NamedTuple):
    """A figure in percent, the share that trained it, and its source."""

    accuracy: float
    train_ratio: float
    source: str

    def __str__(self) -> str:
        return f"{self.accuracy:.2f} ({self.train_ratio:.0%} training; {self.source})"


_LPCNN, _HCSAE, _GBRCN, _SE = "Zhong et al. 2016", "Han et al. 2017", "Zhang et al. 2016", "Cai et al."
_AID = {
    "se_inception_v3": 94.62,
    "resnet50": 89.70,
    "color_histogram": 34.29,
    "lbp": 26.26,
    "sift": 13.24,
    "gist": 30.61,
}
_AID_CODINGS = {"bovw": 47.77, "spm": 41.27, "llc": 49.36, "vlad": 44.78, "ifk": 64.83, "plsa": 42.87}
_METHODS = {
    ("uc_merced", "lpcnn"): Published(89.90, 0.8, _LPCNN),
    ("uc_merced", "hcsae"): Published(97.14, 0.8, _HCSAE),
    ("uc_merced", "gbrcn"): Published(94.53, 0.8, _GBRCN),
    ("uc_merced", "bovw"): Published(72.05, 0.8, _LPCNN),
    ("uc_merced", "plsa"): Published(80.71, 0.8, _LPCNN),
    ("uc_merced", "lda"): Published(81.92, 0.8, _LPCNN),
    ("uc_merced", "spm"): Published(82.30, 0.8, _HCSAE),
    ("uc_merced", "llc"): Published(82.85, 0.8, _HCSAE),
    ("siri_whu", "lpcnn"): Published(89.88, 0.8, _LPCNN),
    ("siri_whu", "hcsae"): Published(86.32, 0.8, _HCSAE),
    **{("aid", name): Published(value, 0.2, _SE) for name, value in _AID.items()},
    **{
        ("aid", name): Published(value, 0.2, f"{_SE}, on colour histograms")
        for name, value in _AID_CODINGS.items()
    },
}
# The setting that turns a paper's model into another of its networks, and its own value.
_NETWORK_SETTINGS = {
    "lpcnn": ("variant", "rdsg"),
    "hcsae": ("levels", 2),
    "gbrcn": ("combine", "gbrcn"),
    "se_inception_v3": ("gates", ["all"]),
}
_VARIANTS = ("tf", "rf1", "rf2", "rf3", "rdf", "rdsf")
_OTHER_NETWORKS: dict[tuple[str, str], list[tuple[Any, float]]] = {
    ("uc_merced", "lpcnn"): [*zip(_VARIANTS, (78.98, 80.63, 82.25, 83.78, 85.79, 85.66), strict=True)],
    ("siri_whu", "lpcnn"): [*zip(_VARIANTS, (82.81, 79.83, 78.73, 81.03, 82.56, 84.10), strict=True)],
    ("uc_merced", "hcsae"): [(1, 71.85)],
    ("siri_whu", "hcsae"): [(1, 66.13)],
    ("uc_merced", "gbrcn"): [("average", 92.39), ("gbcn", 93.57)],
    ("aid", "se_inception_v3"): [(["none"], 94.18)],
}


def published(dataset: str, model: str, settings: Mapping[str, Any]) -> Published | None:
    """The figure for this method. A network of a paper's ablation gets its own, or none."""
    figure = _METHODS.get((dataset, model))
    key, own = _NETWORK_SETTINGS.get(model, ("", None))
    if figure is None or settings.get(key, own) == own:
        return figure
    for value, accuracy in _OTHER_NETWORKS.get((dataset, model), ()):
        if value == settings[key]:
            return figure._replace(accuracy=accuracy)
    return None
