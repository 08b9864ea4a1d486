"""Draws each model's accuracy on UC Merced against the time that it takes to classify a scene.

python benchmarks/zoo_chart.py benchmarks/results/results.csv docs/images/zoo.png

The accuracies come from that table. A network's speed does not depend on its weights, so each is trained
only briefly before it is timed. The time is the processor's, summed over its cores, on decoded scenes.
"""

import sys
import time

import measuring  # noqa: F401  It sets TensorFlow up as our commands do.
import pandas as pd
from matplotlib.figure import Figure

import keras_rs
from keras_rs.inference.trained import TrainedModel

BRIEFLY = {
    "lpcnn": {"epochs": 1},
    "hcsae": {"iterations": 1, "patches": 2000},
    "gbrcn": {"epochs": 1},
    "se_inception_v3": {"epochs": 1},
    "mobilenet_v3": {},
    "dinov2": {},
    "resnet50": {},
}
TIMED_SCENES = 40


def milliseconds(name: str, few: keras_rs.SceneSet, test: keras_rs.SceneSet) -> float:
    """The time for one scene, after the network is converted."""
    trained = TrainedModel(keras_rs.train(name, few, **BRIEFLY[name]))
    trained.converts = True
    scenes = [test.pixels(index) for index in range(TIMED_SCENES)]
    trained(scenes[:4])
    started = time.process_time()
    trained(scenes)
    return 1000 * (time.process_time() - started) / len(scenes)


def main(results: str, chart: str) -> None:
    rows = pd.read_csv(results).query("dataset == 'uc_merced' and recipe == 'fast' and settings.isna()")
    rows["model"] = rows["model"].replace("hf://microsoft/resnet-50", "resnet50")
    few, test = keras_rs.load_scenes("uc_merced").split(shots=2)
    figure = Figure((7.5, 4), layout="constrained")
    axes = figure.subplots()
    for name in BRIEFLY:
        accuracies = 100 * rows.loc[rows["model"] == name, "overall_accuracy"]
        point = milliseconds(name, few, test), accuracies.mean()
        print(f"{name},{point[0]:.1f},{point[1]:.2f}", flush=True)
        axes.errorbar(*point, accuracies.std(), fmt="o", capsize=3, label=name)
    axes.set(xscale="log", xlabel="milliseconds of one core, for a scene", ylabel="accuracy (%)")
    axes.xaxis.set_major_formatter("{x:g}")
    figure.legend(loc="outside right upper", frameon=False)
    axes.grid(alpha=0.3)
    figure.savefig(chart, dpi=130)


if __name__ == "__main__":
    main(*sys.argv[1:])
