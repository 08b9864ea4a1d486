"""Overall accuracies that others published, to print beside ours."""

from typing import NamedTuple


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
PUBLISHED = {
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
