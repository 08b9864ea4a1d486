"""Overall accuracies that others published, to print beside ours."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

from keras_rs.benchmarking.methods import recipe_of
from keras_rs.errors import KerasRSError
from keras_rs.training.settings import setting_text


class Published(NamedTuple):
    """A figure in percent, the share that trained it, and its source."""

    accuracy: float
    train_ratio: float
    source: str

    def __str__(self) -> str:
        return f"{self.accuracy:.2f} ({self.train_ratio:.0%} training; {self.source})"


class _Paper(NamedTuple):
    """The figures for one method on one data set, by the values of the settings `keys`.

    Those settings say which network it is. The paper's own network comes first.
    """

    source: str
    train_ratio: float
    keys: tuple[str, ...]
    figures: dict[tuple[str, ...], float]


_LPCNN, _HCSAE, _GBRCN, _SE = "Zhong et al. 2016", "Han et al. 2017", "Zhang et al. 2016", "Cai et al."


def _lpcnn(layout: str, **figures: float) -> _Paper:
    any_layout = (layout, "uc_merced", "siri_whu", "ikonos")  # Under an adaptive pool, they are one network.
    networks: dict[tuple[str, ...], float] = {
        (variant, "3", own): figure
        for variant, figure in figures.items()
        for own in (any_layout if variant in ("rdsg", "rdsf") else [layout])
    }
    return _Paper(_LPCNN, 0.8, ("variant", "depth", "layout"), networks)


def _gbrcn() -> _Paper:
    ensembles = {  # Tables 4 and 5, for 12, 9 and 6 learners.
        ("gbrcn", "c"): (94.53, 94.05, 93.09),
        ("gbrcn", "b"): (92.86, 93.09, 92.39),
        ("gbrcn", "a"): (89.05, 89.29, 89.29),
        ("gbcn", "c"): (93.57, 93.57, 93.09),
        ("average", "c"): (92.39, 92.01, 92.01),
        ("average", "b"): (91.67, 91.67, 90.72),
        ("average", "a"): (88.33, 88.33, 89.05),
    }
    figures: dict[tuple[str, ...], float] = {
        (*network, count, "none"): figure
        for network, row in ensembles.items()
        for count, figure in zip(("12", "9", "6"), row, strict=True)
    }
    for learner, figure in {"a": 87.62, "b": 90.00, "c": 91.67, "d": 90.95}.items():  # Table 3.
        figures["average", learner, "1", "none"] = figure
    return _Paper(_GBRCN, 0.8, ("combine", "learner", "learners", "filters"), figures)


def _codings(
    dataset: str, source: str, train_ratio: float, descriptor: str | None, **figures: float
) -> dict[tuple[str, str], _Paper]:
    """Methods with one figure each. A `descriptor` of None is not stated, or does not apply."""
    keys, network = ((), ()) if descriptor is None else (("descriptor",), (descriptor,))
    return {
        (dataset, name): _Paper(source, train_ratio, keys, {network: figure})
        for name, figure in figures.items()
    }


_PAPERS = {
    ("uc_merced", "lpcnn"): _lpcnn(
        "uc_merced", rdsg=89.90, tf=78.98, rf1=80.63, rf2=82.25, rf3=83.78, rdf=85.79, rdsf=85.66
    ),
    ("siri_whu", "lpcnn"): _lpcnn(
        "siri_whu", rdsg=89.88, tf=82.81, rf1=79.83, rf2=78.73, rf3=81.03, rdf=82.56, rdsf=84.10
    ),
    ("uc_merced", "hcsae"): _Paper(_HCSAE, 0.8, ("levels",), {("2",): 97.14, ("1",): 71.85}),
    ("siri_whu", "hcsae"): _Paper(_HCSAE, 0.8, ("levels",), {("2",): 86.32, ("1",): 66.13}),
    ("uc_merced", "gbrcn"): _gbrcn(),
    ("aid", "se_inception_v3"): _Paper(
        _SE, 0.2, ("gates", "last_block"), {("all", "mixed10"): 94.62, ("none", "mixed10"): 94.18}
    ),
    **_codings("uc_merced", _LPCNN, 0.8, "spectral", bovw=72.05, plsa=80.71, lda=81.92),
    **_codings("uc_merced", _HCSAE, 0.8, None, spm=82.30, llc=82.85),
    **_codings("siri_whu", _HCSAE, 0.8, None, bovw=73.93, spm=80.26, llc=70.89, lda=66.85),
    **_codings(
        "aid", _SE, 0.2, None, resnet50=89.70, color_histogram=34.29, lbp=26.26, sift=13.24, gist=30.61
    ),
    **_codings("aid", _SE, 0.2, "color_histogram", bovw=47.77, spm=41.27, llc=49.36, vlad=44.78),
    **_codings("aid", _SE, 0.2, "color_histogram", ifk=64.83, plsa=42.87),
}


def published(
    dataset: str, model: str, settings: Mapping[str, Any], recipe: str = "fast"
) -> Published | None:
    """The figure for the network that these settings give, if that network was published.

    A recipe whose network is left as it is stands for the method. It gets the paper's main figure, with the
    settings in which the paper's network differs.
    """
    paper = _PAPERS.get((dataset, model))
    if paper is None:
        return None
    try:
        base = asdict(recipe_of(model, recipe, dataset))
    except KerasRSError:  # A row of a later version, with a recipe that this one lacks.
        return None
    main = dict(zip(paper.keys, next(iter(paper.figures)), strict=True))

    def network(values: Mapping[str, Any]) -> dict[str, str]:
        return {
            key: own if values.get(key) is None else setting_text(values[key]) for key, own in main.items()
        }

    ours = network(base | dict(settings))
    if figure := paper.figures.get(tuple(ours.values())):
        return Published(figure, paper.train_ratio, paper.source)
    if ours != network(base):
        return None
    differences = ", ".join(f"{key}={value}" for key, value in main.items() if ours[key] != value)
    return Published(
        next(iter(paper.figures.values())), paper.train_ratio, f"{paper.source}, with {differences}"
    )
