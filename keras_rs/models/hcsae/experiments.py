"""The experiments of HCSAE's paper."""

from keras_rs.models.papers import Claim, Paper, Row, Table, rows_of

# A twelfth of the paper's units. As in the paper, only the last level is classified.
_SMALL = {"units": (96, 192), "features": "last", "patches": (20_000, 12_000), "views": 1}
_SWEPT = _SMALL | {"levels": 2, "sparsity": 0.05, "input_dropout": 0.0, "hidden_dropout": 0.0}

PAPER = Paper(
    "Han et al. 2017",
    train_ratio=0.8,
    keys=("levels",),
    figures={"uc_merced": {("2",): 97.14, ("1",): 71.85}, "siri_whu": {("2",): 86.32, ("1",): 66.13}},
    longer={"views": 4, "iterations": 200},
    tables=[
        Table(
            "Levels",
            rows_of("levels", 1, 2, 3),
            [
                Claim("Two levels beat one.", "levels=2", "beats", ["levels=1"]),
                Claim("Three levels beat one.", "levels=3", "beats", ["levels=1"]),
                Claim("Two levels beat three.", "levels=2", "beats", ["levels=3"]),
            ],
            _SWEPT,
            repeats=3,
        ),
        Table(
            "Level 2's units, as a multiple of level 1's",
            {f"{n}x": Row({"units": (96, 96 * n)}, {"units": (1200, 1200 * n)}) for n in (1, 2, 4, 8)},
            [Claim("Level 2 is best with twice the units of level 1.", "2x", "beats", ["1x", "4x", "8x"])],
            _SWEPT,
        ),
        Table(
            "Sparsity at both levels, with the paper's max pools",
            rows_of("sparsity", 0.05, 0.2, 0.5, 0.7),
            [
                Claim(
                    "A sparsity of 0.5 beats lower ones.",
                    "sparsity=0.5",
                    "beats",
                    ["sparsity=0.05", "sparsity=0.2"],
                )
            ],
            _SMALL | {"pooling": "max"},
        ),
        Table(
            "Dropout",
            {
                "none": Row({"input_dropout": 0.0, "hidden_dropout": 0.0}),
                "inputs": Row({"input_dropout": 0.2, "hidden_dropout": 0.0}),
                "hidden units": Row({"input_dropout": 0.0, "hidden_dropout": 0.5}),
            },
            [
                Claim("Dropout on the inputs helps.", "inputs", "beats", ["none"]),
                Claim("Dropout on the hidden units helps.", "hidden units", "beats", ["none"]),
            ],
            _SWEPT,
            repeats=3,
        ),
        Table(
            "Against hand-made features",
            {"HCSAE": Row(), "SPM": Row(model="spm")},
            [
                Claim("It beats hand-made features.", "HCSAE", "beats", ["SPM"]),
                Claim("It reaches its published accuracy.", "HCSAE", "reaches"),
            ],
        ),
    ],
)
