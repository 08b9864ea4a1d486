"""The experiments of SE-Inception-V3's paper."""

from keras_rs.models.papers import Claim, Paper, Row, Table

# Only the blocks that train get the paper's gates: a frozen one would stay random.
_SMALL = {
    "size": 128,
    "freeze": "mixed5",
    "gates": ("mixed6", "mixed7", "mixed8", "mixed9", "mixed10"),
    "epochs": 20,
    "batch_size": 32,
    "validation_ratio": 0.2,
}

PAPER = Paper(
    "Cai et al.",
    train_ratio=0.2,
    keys=("gates", "last_block"),
    figures={"aid": {("all", "mixed10"): 94.62, ("none", "mixed10"): 94.18}},
    longer={"size": 192, "epochs": 30},
    tables=[
        Table(
            "The gates",
            {"gates": Row(), "no gates": Row({"gates": "none"})},
            [
                Claim("The gates beat plain Inception-V3.", "gates", "beats", ["no gates"]),
                Claim(
                    "The gates converge sooner: in 11 epochs, against 14.", "gates", "converges", ["no gates"]
                ),
            ],
            _SMALL,
            base="paper",
        ),
        Table(
            "Against other methods",
            {"SE-Inception-V3": Row(), "ResNet-50": Row(model="resnet50"), "SPM": Row(model="spm")},
            [
                Claim("It beats ResNet-50.", "SE-Inception-V3", "beats", ["ResNet-50"]),
                Claim("It beats hand-made features.", "SE-Inception-V3", "beats", ["SPM"]),
                Claim("It reaches its published accuracy.", "SE-Inception-V3", "reaches"),
            ],
        ),
    ],
)
