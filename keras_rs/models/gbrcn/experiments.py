"""The experiments of GBRCN's paper. Its image of Sydney is not public."""

from keras_rs.models.papers import Claim, Paper, Row, Table, rows_of

_ENSEMBLES = {  # Tables 4 and 5, for 12, 9 and 6 learners.
    ("gbrcn", "c"): (94.53, 94.05, 93.09),
    ("gbrcn", "b"): (92.86, 93.09, 92.39),
    ("gbrcn", "a"): (89.05, 89.29, 89.29),
    ("gbcn", "c"): (93.57, 93.57, 93.09),
    ("average", "c"): (92.39, 92.01, 92.01),
    ("average", "b"): (91.67, 91.67, 90.72),
    ("average", "a"): (88.33, 88.33, 89.05),
}
_CNETS = {"a": 87.62, "b": 90.00, "c": 91.67, "d": 90.95}  # Table 3.
_FIGURES: dict[tuple[str, ...], float] = {
    (*network, count): figure
    for network, figures in _ENSEMBLES.items()
    for count, figure in zip(("12", "9", "6"), figures, strict=True)
} | {("average", learner, "1"): figure for learner, figure in _CNETS.items()}

# The paper's two pools, without padding, and AdamW.
_SMALL = {
    "pools": 2,
    "padding": "valid",
    "patch_ratio": 0.67,
    "views": 1,
    "optimizer": "adam",
    "learning_rate": 0.003,
    "weight_decay": 0.05,
}
_SWEPT = _SMALL | {"learner": "c", "learners": 6, "width": 0.25, "size": 64, "epochs": 6}

PAPER = Paper(
    "Zhang et al. 2016",
    train_ratio=0.8,
    keys=("combine", "learner", "learners"),
    figures={"uc_merced": _FIGURES},
    longer={"epochs": 30},
    tables=[
        Table(
            "Averaging, boosting, and boosting with the bank",
            {combine: Row({"combine": combine}) for combine in ("average", "gbcn", "gbrcn")},
            [
                Claim(
                    "The bank beats boosting without it, and averaging.",
                    "gbrcn",
                    "beats",
                    ["gbcn", "average"],
                ),
                Claim("Boosting alone beats averaging.", "gbcn", "beats", ["average"]),
            ],
            _SMALL | {"learner": "d", "learners": 4, "size": 84, "epochs": 8},
        ),
        Table(
            "The learner, in an ensemble of six",
            {name.upper(): Row({"learner": name, "learners": 6}) for name in "abc"},
            [
                Claim("Learner C beats B.", "C", "beats", ["B"]),
                Claim("Learner B beats A.", "B", "beats", ["A"]),
            ],
            _SWEPT,
        ),
        Table(
            "The number of learners",
            rows_of("learners", 6, 9, 12),
            [Claim("More learners are better.", "learners=12", "beats", ["learners=6"])],
            _SWEPT,
        ),
        Table(
            "Against hand-made features",
            {"GBRCN": Row(), "SPM": Row(model="spm")},
            [
                Claim("It beats hand-made features.", "GBRCN", "beats", ["SPM"]),
                Claim("It reaches its published accuracy.", "GBRCN", "reaches"),
            ],
        ),
    ],
)
