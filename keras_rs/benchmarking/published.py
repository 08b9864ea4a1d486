"""Overall accuracies that others published, to print beside ours."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from typing import Any, NamedTuple

from keras_rs.benchmarking.methods import recipe_of
from keras_rs.errors import KerasRSError
from keras_rs.models.papers import Paper, papers
from keras_rs.training.settings import setting_text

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
    for name, paper in papers().items():
        compared = (paper.compared or {}).get(dataset, {})
        figure = None
        if name == model and dataset in paper.figures:
            with suppress(KerasRSError):  # A row of a later version, with a recipe that this one lacks.
                figure = _figure_of_network(paper, dataset, model, settings, recipe)
        elif model in compared and settings.keys().isdisjoint(_SHAPING):
            figure = Published(compared[model], paper.source, ("their implementation",))
        if figure and train_ratio != paper.train_ratio:
            protocol = f"random splits of the published set, {paper.train_ratio:.0%} for training"
            return figure._replace(differences=(*figure.differences, protocol))
        if figure:
            return figure
    return None


def _figure_of_network(
    paper: Paper, dataset: str, model: str, settings: Mapping[str, Any], recipe: str
) -> Published | None:
    base = recipe_of(model, recipe, dataset)
    ours = base.updated(settings)
    theirs = recipe_of(model, "paper", dataset)
    shaping = {*getattr(base, "ARCHITECTURE_FIELDS", ()), *_SHAPING, *paper.keys} & settings.keys()
    given = {key: getattr(ours, key) for key in shaping}
    reshaped = {key: x for key, x in given.items() if x not in (getattr(base, key), getattr(theirs, key))}
    if reshaped.keys() - paper.keys:
        return None
    # A recipe's own network stands for the paper's, in all that the settings leave alone.
    theirs = theirs.updated(reshaped)
    accuracy = paper.figures[dataset].get(" ".join(setting_text(getattr(theirs, key)) for key in paper.keys))
    if accuracy is None:
        return None
    is_the_same = asdict(ours) | {"precision": None} == asdict(theirs) | {"precision": None}
    return Published(accuracy, paper.source, () if is_the_same else ("the paper's network and training",))
