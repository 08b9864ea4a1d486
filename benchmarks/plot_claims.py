"""Draws the ablations and sweeps of accuracy.sh, each beside what its paper reports.

python benchmarks/plot_claims.py benchmarks/ablations docs/images/claims.png
"""

import argparse
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from keras_rs.benchmarking.charts import COLOUR, PUBLISHED_COLOUR, Point, draw_sweep, sweeps
from keras_rs.benchmarking.results import read_results, results_table
from keras_rs.benchmarking.summary import sections
from keras_rs.training.settings import setting_text

# A folder, a setting, and the paper's choice where it prints no figures for the other values.
PANELS = [
    ("lpcnn", "variant", None),
    ("lpcnn_sweeps", "depth", None),
    ("lpcnn_sweeps", "patch_ratio", "0.9"),
    ("hcsae_three_splits", "levels", None),
    ("hcsae_sweeps", "units", "96,192"),
    ("hcsae_max_pool", "sparsity", "0.5"),
    ("hcsae_three_splits", "input_dropout", "0.2"),
    ("hcsae_three_splits", "hidden_dropout", "0.5"),
    ("gbrcn_sweeps", "learner", None),
    ("gbrcn_sweeps", "learners", None),
]
LEAST_SPAN = 15  # Points of accuracy. A narrower axis would make chance look like a trend.
STABLE_AFTER = {"gates": 11, "plain": 14}  # Epochs, as Cai et al. report them for AID.


def swept(folder: Path, key: str) -> list[Point]:
    (section,) = sections(results_table(read_results(folder / "results.csv")))
    (points,) = [points for name, points in sweeps(section.points) if name == key]
    return points


def draw_panel(axes: Axes, key: str, points: list[Point], choice: str | None) -> None:
    draw_sweep(axes, key, points)
    if choice is not None:
        at = [setting_text(point.settings[key]) for point in points].index(choice)
        axes.axvline(at, color=PUBLISHED_COLOUR, linestyle=":", label="the paper's choice")
    low, high = axes.get_ylim()
    margin = max(LEAST_SPAN - (high - low), 0) / 2
    axes.set_ylim(low - margin, high + margin)
    axes.legend().remove()  # The figure has one for all panels.


def draw_convergence(axes: Axes, curves: pd.DataFrame) -> None:
    for (network, epoch), style in zip(STABLE_AFTER.items(), ("-", "--"), strict=True):
        curve = curves[curves["network"] == network]
        axes.plot(curve["step"], 100 * curve["val_accuracy"], style, color=COLOUR, label=network)
        axes.axvline(epoch, color=PUBLISHED_COLOUR, linestyle=style, label=f"{network}, published: stable")
    axes.set(xlabel="epoch of se_inception_v3", xticks=range(0, curves["step"].max() + 1, 5))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower right")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("ablations", type=Path)
    parser.add_argument("out", type=Path, help="the image to write")
    arguments = parser.parse_args()
    rows = len(PANELS) // 3 + 1
    figure = Figure(figsize=(12, 2.8 * rows), layout="constrained")
    for number, (folder, key, choice) in enumerate(PANELS, 1):
        draw_panel(figure.add_subplot(rows, 3, number), key, swept(arguments.ablations / folder, key), choice)
    keys = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(keys.values(), keys, loc="outside upper center", ncols=len(keys), frameon=False)
    curves = pd.read_csv(arguments.ablations / "gates_convergence.csv")
    draw_convergence(figure.add_subplot(rows, 3, (len(PANELS) + 1, 3 * rows)), curves)
    figure.supylabel("overall accuracy (%)")
    figure.savefig(arguments.out, dpi=90)


if __name__ == "__main__":
    main()
