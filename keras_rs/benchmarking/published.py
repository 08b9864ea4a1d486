"""Overall accuracies that others published, to print beside ours."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

from keras_rs.benchmarking.methods import recipe_of
from keras_rs.errors import KerasRSError
from keras_rs.models.papers import Paper, papers
from keras_rs.training.settings import setting_text

# By data set and by the model whose paper has them, the figures of other methods.
_COMPARED = {
    ("uc_merced", "lpcnn"): {"bovw": 72.05, "plsa": 80.71, "lda": 81.92},
    ("uc_merced", "hcsae"): {"spm": 82.30, "llc": 82.85},
    ("siri_whu", "hcsae"): {"bovw": 73.93, "spm": 80.26, "llc": 70.89, "lda": 66.85},
    ("aid", "se_inception_v3"): {
        **{"resnet50": 89.70, "color_histogram": 34.29, "lbp": 26.26, "sift": 13.24, "gist": 30.61},
        **{"bovw": 47.77, "spm": 41.27, "llc": 49.36, "vlad": 44.78, "ifk": 64.83, "plsa": 42.87},
    },
}
# The settings that make a method another one, besides a recipe's `ARCHITECTURE_FIELDS`.
_SHAPING = ("descriptor", "words", "topics", "features", "grids", "strides", "pool_grid")


class Published(NamedTuple):
    """A figure in percent, its source, and what it was measured with that our row was not."""

    accuracy: float
    source: str
    differences: tuple[str, ...]

    def __str__(self) -> str:
        conditions = f", only with {' and '.join(self.differences)}" if self.differences else ""
        return f"{self.accuracy:.2f} ({self.source}{conditions})"


def published(
    dataset: str,
    model: str,
    settings: Mapping[str, Any],
    recipe: str = "fast",
    train_ratio: float | None = None,
) -> Published | None:
    """The figure for this method. None if its settings make a network that nobody published.

    `train_ratio` is that of plain random splits of the published data set, or None for any other protocol.
    """
    dataset = dataset.removeprefix("tfds:")
    known = papers()
    paper: Paper | None = known.get(model)
    try:
        if paper is not None and dataset in paper.figures:
            figure = _figure_of_network(paper, dataset, model, settings, recipe)
        else:
            paper, figure = _figure_of_compared(known, dataset, model, settings)
    except KerasRSError:  # A row of a later version, with a recipe that this one lacks.
        return None
    if paper is None or figure is None:
        return None
    if train_ratio != paper.train_ratio:
        protocol = f"random splits of the published set, {paper.train_ratio:.0%} for training"
        return figure._replace(differences=(*figure.differences, protocol))
    return figure


def _figure_of_network(
    paper: Paper, dataset: str, model: str, settings: Mapping[str, Any], recipe: str
) -> Published | None:
    base = recipe_of(model, recipe, dataset)
    ours = base.updated(settings)
    theirs = recipe_of(model, "paper", dataset)
    shaping = {*getattr(base, "ARCHITECTURE_FIELDS", ()), *_SHAPING, *paper.keys} & settings.keys()
    reshaped = [
        key for key in shaping if getattr(ours, key) not in (getattr(base, key), getattr(theirs, key))
    ]
    if set(reshaped) - set(paper.keys):
        return None
    # A recipe's own network stands for the paper's, in all that the settings leave alone.
    theirs = theirs.updated({key: getattr(ours, key) for key in reshaped})
    accuracy = paper.figures[dataset].get(tuple(setting_text(getattr(theirs, key)) for key in paper.keys))
    if accuracy is None:
        return None
    is_the_same = asdict(ours) | {"precision": None} == asdict(theirs) | {"precision": None}
    return Published(accuracy, paper.source, () if is_the_same else ("the paper's network and training",))


def _figure_of_compared(
    known: Mapping[str, Paper], dataset: str, model: str, settings: Mapping[str, Any]
) -> tuple[Paper | None, Published | None]:
    for (name, citing), figures in _COMPARED.items():
        if name == dataset and model in figures and settings.keys().isdisjoint(_SHAPING):
            return known[citing], Published(figures[model], known[citing].source, ("their implementation",))
    return None, None
