"""The experiments of LPCNN's paper."""

from keras_rs.models.papers import Claim, Paper, Row, Table, rows_of

_ABLATION = {  # Tables 3 and 5.
    "uc_merced": {
        "rdsg": 89.90,
        "tf": 78.98,
        "rf1": 80.63,
        "rf2": 82.25,
        "rf3": 83.78,
        "rdf": 85.79,
        "rdsf": 85.66,
    },
    "siri_whu": {
        "rdsg": 89.88,
        "tf": 82.81,
        "rf1": 79.83,
        "rf2": 78.73,
        "rf3": 81.03,
        "rdf": 82.56,
        "rdsf": 84.10,
    },
}
_VARIANTS = ("tf", "rf1", "rf2", "rf3", "rdf", "rdsf", "rdsg")
# The paper's depth, filters (halved) and patch ratio, on scenes of about 51 px.
_SMALL = {
    "downscale": lambda side: max(round(side / 51), 1),
    "depth": 3,
    "filters": None,
    "pools": None,
    "padding": "same",
    "pool_grid": 2,
    "patch_ratio": 0.9,
    "optimizer": "muon",
    "learning_rate": 0.008,
    "weight_decay": 0.05,
    "jitter": 0.2,
}
_SWEPT = _SMALL | {"dropout": 0.2, "epochs": 25}

PAPER = Paper(
    "Zhong et al. 2016",
    train_ratio=0.8,
    keys=("variant", "depth", "layout"),
    figures={
        name: {(variant, "3", name): figure for variant, figure in figures.items()}
        for name, figures in _ABLATION.items()
    },
    longer={"epochs": 200},
    tables=[
        Table(
            "From a traditional network to LPCNN",
            {variant: Row({"variant": variant}) for variant in _VARIANTS},
            [
                Claim("ReLU beats tanh.", "rf1", "beats", ["tf"]),
                Claim("Small kernels beat large ones, with large early pools.", "rf2", "beats", ["rf1"]),
                Claim("Small kernels beat large ones, with a large last pool.", "rf3", "beats", ["rf1"]),
                Claim("Dropout helps.", "rdf", "beats", ["rf3"]),
                Claim("Adaptive pooling costs no accuracy.", "rdsf", "matches", ["rdf"]),
                Claim("Global average pooling beats the dense head.", "rdsg", "beats", ["rdsf"]),
                Claim("LPCNN is the best of the seven.", "rdsg", "beats", _VARIANTS[:-1]),
            ],
            _SMALL | {"dropout": 0.5, "epochs": 60},
        ),
        Table(
            "Depth",
            rows_of("depth", 3, 4, 5, 6),
            [Claim("Accuracy falls with depth.", "depth=3", "beats", ["depth=6"])],
            _SWEPT,
        ),
        Table(
            "The size of a patch",
            rows_of("patch_ratio", 0.6, 0.7, 0.8, 0.9),
            [
                Claim(
                    "The largest patches are best.",
                    "patch_ratio=0.9",
                    "beats",
                    ["patch_ratio=0.6", "patch_ratio=0.7", "patch_ratio=0.8"],
                )
            ],
            _SWEPT,
        ),
        Table(
            "Against hand-made features",
            {"LPCNN": Row(), "SPM": Row(model="spm")},
            [
                Claim("It is on a par with hand-made features.", "LPCNN", "matches", ["SPM"]),
                Claim("It reaches its published accuracy.", "LPCNN", "reaches"),
            ],
        ),
    ],
)
