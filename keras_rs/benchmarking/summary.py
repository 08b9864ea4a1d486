"""From the rows of a benchmark to its tables."""

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import pandas as pd

from keras_rs.benchmarking.charts import Curve, CurvePoint, Point
from keras_rs.benchmarking.identity import recipe_part
from keras_rs.benchmarking.methods import is_ours, revision
from keras_rs.benchmarking.published import Published, published
from keras_rs.benchmarking.results import has_flag, revision_of
from keras_rs.benchmarking.significance import compare, interval
from keras_rs.errors import KerasRSError
from keras_rs.training.settings import setting_text

Cells = list[tuple[str, ...]]
TRAINING_TITLE = "differences in training"
_CHOICE_NOTE = (
    "A sweep's settings are ranked on validation scenes, set aside from each split's training scenes. "
    "Report the test figure of the row 'chosen on validation', not the highest among the settings."
)
_UNRANKED_NOTE = (
    "The settings of {} were not ranked on validation scenes, so the highest of their test figures is too "
    "high to report alone. A sweep ranks them, given two training scenes a class or more."
)


class _Metrics(NamedTuple):
    """The column that ranks the methods, its titles in a table and on an axis, and the other columns."""

    main: str
    title: str
    axis: str
    others: dict[str, str]


_SINGLE_LABEL = _Metrics("overall_accuracy", "accuracy (%)", "overall accuracy (%)", {"kappa": "kappa"})
_MULTI_LABEL = _Metrics(
    "mean_average_precision",
    "mean average precision (%)",
    "mean average precision (%)",
    {"micro_f1": "micro F1", "macro_f1": "macro F1"},
)


class Section(NamedTuple):
    """The results on one data set with one amount of labels, or its curve over several amounts.

    A table's first row is its header. `runs` has the runs of each method in the first table.
    """

    dataset: str
    amount: str
    notes: list[str]
    tables: list[Cells]
    metrics: _Metrics
    runs: dict[str, pd.DataFrame]
    points: list[Point]
    failed: list[str]
    curve: Curve | None = None
    repetition: str = "splits"

    @property
    def title(self) -> str:
        """The data set and the amount."""
        return f"{self.dataset}, {self.amount}"


def sections(results: pd.DataFrame) -> list[Section]:
    """A section for each data set and amount of labels. With several amounts, their curve comes first."""
    found: list[Section] = []
    copies = results.groupby("dataset")["fingerprint"].nunique()
    optional = ("shots", "folds", "fold", "block", "given_split")
    results = results.assign(**{key: results[key].fillna(0) if key in results else 0 for key in optional})
    protocols = results.groupby(["dataset", "fingerprint", "folds", "block"], sort=False)
    for (dataset, fingerprint, folds, block), runs in protocols:
        name = dataset if copies[dataset] == 1 else f"{dataset} (fingerprint {fingerprint})"
        name += f", {folds} folds" * bool(folds) + f", blocks of {block:g} m" * bool(block)
        runs = runs.assign(method=_method_names(runs))
        parts = []
        for (ratio, shots), part in runs.groupby(["train_ratio", "shots"], sort=False):
            amount = f"{100 * ratio:g}% for training"
            if shots:
                amount = f"{shots} per class" + f" of {100 * ratio:g}%" * (runs["train_ratio"].nunique() > 1)
            parts.append(_section(name, amount, part))
        finished = [part for part in parts if part.runs]
        found += [_curve_section(finished), *parts] if len(finished) > 1 else parts
    return found


def headlines(found: Sequence[Section]) -> list[Section]:
    """Each data set's curve, or its sections if it has none."""
    with_curve = {section.dataset for section in found if section.curve}
    return [section for section in found if section.curve or section.dataset not in with_curve]


def _method_names(runs: pd.DataFrame) -> list[str]:
    """Each run's model, with what sets it apart: its recipe, its settings, and its version if need be."""
    keys = [(run.model, run.recipe, run.settings, revision_of(run.version)) for run in runs.itertuples()]
    versions = dict(zip(keys, runs["version"], strict=True))
    rivals = Counter((*key[:3], recipe_part(key[3]) if is_ours(key[0]) else "") for key in versions)
    names = {}
    for key, version in versions.items():
        model, recipe, settings, own = key
        parts = [recipe] * (recipe != "fast")
        parts += [f"{name}={setting_text(value)}" for name, value in json.loads(settings or "{}").items()]
        present = _present_revision(model, recipe, runs["dataset"].iloc[0])
        if present not in (None, recipe_part(own)) or rivals[*key[:3], present or ""] > 1:
            parts.append(f"as of {version}")
        names[key] = f"{model} ({', '.join(parts)})" if parts else model
    return [names[key] for key in keys]


def _present_revision(model: str, recipe: str, dataset: str) -> str | None:
    try:
        return revision(model, recipe, dataset) if is_ours(model) else None
    except KerasRSError:  # A later version's recipe.
        return None


def _section(dataset: str, amount: str, runs: pd.DataFrame) -> Section:
    done = runs[runs["error"] == ""]
    is_multi_label = "per_class" in done and (done["per_class"] != "").any()
    metrics = _MULTI_LABEL if is_multi_label else _SINGLE_LABEL
    every = dict(list(done.groupby("method", sort=False)))
    methods = dict(every)
    sweep_tables = []
    ranks: dict[str, int] = {}
    for sweep in _validated_sweeps(done):
        settings = _ranked({name: methods.pop(name) for name in sweep["method"].unique()}, "validation_score")
        # Each split chooses for itself, since one split's validation scenes are another's test scenes.
        chosen = sweep.loc[sweep.sort_values("method").groupby(["seed", "fold"])["validation_score"].idxmax()]
        methods[_choice_name(sweep)] = chosen
        sweep_tables.append(_sweep_table(settings, chosen, metrics))
        ranks |= {name: rank for rank, name in enumerate(settings, 1)}
    methods = _ranked(methods, metrics.main)
    ranks |= {name: rank for rank, name in enumerate(methods, 1)}

    unranked = _unranked_models(methods)
    leaders = [part["model"].iloc[0] for part in methods.values()][:1]
    title = "best" if set(leaders).isdisjoint(unranked) else "highest"
    repetition = _repetition(runs)
    tables = [_table(methods, metrics, title, repetition), *sweep_tables]
    if is_multi_label:
        tables.append(_label_table(methods))
    notes = _caveats(runs) + [_CHOICE_NOTE] * bool(sweep_tables)
    notes += [_UNRANKED_NOTE.format(model) for model in unranked]
    if differences := _training_table(every):
        tables.append(differences)
    first = min(every, key=ranks.__getitem__, default="")
    points = [_point(ranks[name], part, every[first], metrics) for name, part in every.items()]
    failed = [f"{run.method}, seed {run.seed}: {run.error}" for run in runs.itertuples() if run.error]
    return Section(dataset, amount, notes, tables, metrics, methods, points, failed, repetition=repetition)


def _repetition(runs: pd.DataFrame) -> str:
    """What differs from one of a method's runs to the next."""
    if has_flag(runs, "given_split"):
        return "seeds"
    return "folds" if has_flag(runs, "folds") else "splits"


def _training_table(methods: dict[str, pd.DataFrame]) -> Cells | None:
    """For each network, the settings in which its training differed. One model's rows say so by name."""
    recipes = {
        name: json.loads(runs["training"].iloc[0])
        for name, runs in methods.items()
        if "training" in runs and runs["training"].iloc[0]
    }
    if len({(methods[name]["model"].iloc[0], methods[name]["recipe"].iloc[0]) for name in recipes}) < 2:
        return None
    table: Cells = [("method", TRAINING_TITLE)]
    for name, recipe in recipes.items():
        keys = [key for key in recipe if any(other.get(key) != recipe[key] for other in recipes.values())]
        table.append((name, ", ".join(f"{key}={setting_text(recipe[key])}" for key in keys) or "none"))
    return table


def _unranked_models(methods: dict[str, pd.DataFrame]) -> list[str]:
    """The models that stand in the table with several settings."""
    settings = defaultdict(set)
    for runs in methods.values():
        run = runs.iloc[0]
        settings[run["model"], run["recipe"]].add(run["settings"])
    return [model for (model, _), texts in settings.items() if len(texts) > 1]


def _caveats(runs: pd.DataFrame) -> list[str]:
    notes = []
    if caveat := runs["caveat"].iloc[0]:
        notes.append(f"Not comparable with published figures: this copy has {caveat}.")
    if has_flag(runs, "left_out"):
        counts = runs.groupby("method", sort=False)["left_out"].max().dropna()
        listed = ", ".join(f"{name} {count}" for name, count in counts.items())
        notes.append(f"Test scenes that training had seen are left out. The most in one run: {listed}.")
    if "warning" in runs:
        for text, part in runs[runs["warning"] != ""].groupby("warning", sort=False):
            notes.append(f"{', '.join(part['method'].unique())}: {text}")
    return notes


def _ranked(methods: dict[str, pd.DataFrame], column: str) -> dict[str, pd.DataFrame]:
    return dict(sorted(methods.items(), key=lambda item: (-item[1][column].mean(), item[0])))


def _validated_sweeps(runs: pd.DataFrame) -> list[pd.DataFrame]:
    """For each model, the runs of those of its settings that have a validation score in every split."""
    if "validation_score" not in runs:
        return []
    validated = runs.groupby("method").filter(lambda part: part["validation_score"].notna().all())
    groups = validated.groupby(["model", "recipe"], sort=False)
    return [sweep for _, sweep in groups if sweep["method"].nunique() > 1]


def _choice_name(sweep: pd.DataFrame) -> str:
    """Such as "lpcnn (epochs=5, depth chosen on validation)"."""
    run = sweep.iloc[0]
    settings = [json.loads(text or "{}") for text in sweep["settings"].unique()]
    values = {key: {setting_text(one.get(key)) for one in settings} for keys in settings for key in keys}
    parts = [run["recipe"]] * (run["recipe"] != "fast")
    parts += [f"{key}={min(texts)}" for key, texts in values.items() if len(texts) == 1]
    swept = " and ".join(key for key, texts in values.items() if len(texts) > 1) or "version"
    return f"{run['model']} ({', '.join([*parts, swept])} chosen on validation)"


def _table(methods: dict[str, pd.DataFrame], metrics: _Metrics, first: str, repetition: str) -> Cells:
    def cells(runs: pd.DataFrame) -> list[str]:
        others = [f"{runs[column].mean():.3f}" for column in metrics.others]
        costs = [f"{runs['train_seconds'].mean():.0f}", f"{runs['size_bytes'].mean() / 1e6:.1f}"]
        return [str(len(runs)), mean_text(runs[metrics.main]), *others, *costs]

    header = ["method", repetition, metrics.title, *metrics.others.values(), "training (s)", "size (MB)"]
    return _ranking(methods, metrics, first, header, cells)


def _sweep_table(settings: dict[str, pd.DataFrame], chosen: pd.DataFrame, metrics: _Metrics) -> Cells:
    def cells(runs: pd.DataFrame) -> list[str]:
        choices = f"{chosen['method'].isin(runs['method']).sum()} of {len(runs)}"
        return [mean_text(runs["validation_score"]), choices, mean_text(runs[metrics.main])]

    header = ["setting", "validation (%)", "chosen in", f"test {metrics.title}"]
    return _ranking(settings, metrics, "first", header, cells)


def _ranking(
    methods: dict[str, pd.DataFrame], metrics: _Metrics, first: str, header: list[str], cells: Callable
) -> Cells:
    """A row for each method: its rank, its `cells`, its test against the first, and its published figure."""
    table: Cells = [(*header, f"p against {first}", "published (%)")]
    for rank, (name, runs) in enumerate(methods.items(), 1):
        test = first if rank == 1 else compare(next(iter(methods.values())), runs, metrics.main).p_text
        is_one_network = runs["method"].nunique() == 1
        figure = _published(runs, metrics) if is_one_network else None
        table.append((f"{rank}. {name}", *cells(runs), test, str(figure or "")))
    return table


def _curve_section(parts: list[Section]) -> Section:
    parts = sorted(parts, key=lambda part: max(runs["train_scenes"].mean() for runs in part.runs.values()))
    dataset, metrics = parts[0].dataset, parts[0].metrics
    table: Cells = [("method", *(part.amount for part in parts))]
    lines = {}
    for name in dict.fromkeys(name for part in reversed(parts) for name in part.runs):
        cells = [mean_text(part.runs[name][metrics.main]) if name in part.runs else "" for part in parts]
        table.append((name, *cells))
        lines[name] = [_curve_point(part.runs[name], metrics.main) for part in parts if name in part.runs]
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    curve = Curve(dataset, metrics.axis, lines)
    return Section(dataset, f"{metrics.axis} by labels", notes, [table], metrics, {}, [], [], curve)


def _curve_point(runs: pd.DataFrame, metric: str) -> CurvePoint:
    low, high = interval(runs, metric)
    mean = runs[metric].mean()
    return CurvePoint(runs["train_scenes"].mean(), 100 * mean, 100 * min(low, mean), 100 * max(high, mean))


def mean_text(scores: pd.Series) -> str:
    """The mean in percent, and the standard deviation if there is one."""
    return f"{(100 * scores).mean():.2f}" + (f" ± {(100 * scores).std():.2f}" if len(scores) > 1 else "")


def _published(runs: pd.DataFrame, metrics: _Metrics) -> Published | None:
    run = runs.iloc[0]
    if metrics is _MULTI_LABEL:
        return None
    is_plain = not any(run[key] for key in ("shots", "folds", "block", "given_split", "caveat"))
    settings = json.loads(run["settings"] or "{}")
    # A method that the user has renamed is still the model that its figures were published for.
    model = run.get("alias_of") or run["model"]
    return published(run["dataset"], model, settings, run["recipe"], run["train_ratio"] if is_plain else None)


def _point(rank: int, runs: pd.DataFrame, first: pd.DataFrame, metrics: _Metrics) -> Point:
    run = runs.iloc[0]
    figure = _published(runs, metrics)
    margin = compare(first, runs, metrics.main).margin
    return Point(
        rank,
        run["model"],
        f"{run['recipe']} {recipe_part(revision_of(run['version']))}",
        json.loads(run["settings"] or "{}"),
        runs["train_seconds"].mean(),
        100 * runs[metrics.main].mean(),
        0.0 if pd.isna(margin) else 100 * margin,
        None if figure is None else figure.accuracy,
    )


def _label_table(methods: dict[str, pd.DataFrame]) -> Cells:
    """Each label's average precision under each method, as the mean over the splits that test it."""
    columns = {}
    for name, runs in methods.items():
        splits = [pd.DataFrame(json.loads(text)).loc["average_precision"] for text in runs["per_class"]]
        columns[name] = 100 * pd.DataFrame(splits).astype(float).mean()
    cells = pd.DataFrame(columns).map(lambda value: "n/a" if pd.isna(value) else f"{value:.2f}")
    return [("average precision (%) of the label", *columns), *cells.itertuples(name=None)]
