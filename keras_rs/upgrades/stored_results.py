"""How earlier releases told a benchmark's rows apart."""

import functools
import hashlib
import inspect
import json
import os
import re
import types
from collections.abc import Callable, Mapping
from typing import Any

from keras_rs.upgrades import added_settings

# By the hash of each recipe of format 2, the revision that its rows in `results.csv` have.
_RELEASED_REVISIONS = {
    **dict.fromkeys(["dba41ae9", "1b6be52f", "05dff16f", "a5cc9acc", "759a4a01"], ""),
    **dict.fromkeys(["a920bee1", "f106d252", "27261cd5", "6460c4d2"], ""),
    **{"b66b6d72": "25cb6747", "6b517aa4": "bebb9567", "df1ce65c": "3911b444", "c0f3c835": "7dd72e0c"},
    **{"1843a3f3": "7cc6254d", "2ee3c949": "5ea01577", "e57deeda": "29406929", "5ed492d2": "707ab708"},
    **{"627b3092": "c34bdd2a", "61395be8": "7d9bc055", "959488ef": "5a5d4f14", "8d93f63b": "2dc91edd"},
    **{"52e8e410": "6e541f6a", "942a60e0": "d390b3fd", "7a05039e": "b2f1a9e5", "3e094ad2": "e742af77"},
}


def recipe_revision(model: str, recipe: Mapping[str, Any]) -> str:
    """What tells a recipe's benchmark rows from those of its other versions. Adding a field keeps it."""
    added = added_settings(model, since=2).items()
    fields = dict(item for item in json.loads(json.dumps(recipe)).items() if item not in added)
    digest = hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()[:8]
    return _RELEASED_REVISIONS.get(digest, digest)


def source_revision(builder: Callable[..., Any]) -> str | None:
    """The revision that format 2 gave a user's builder, if that told all about it.

    It hashed the source and the plain values, and so missed lists, networks and the user's other functions.
    """
    definition = _definition(builder)
    return hashlib.sha256(json.dumps([{}, definition]).encode()).hexdigest()[:8] if definition else None


def _definition(builder: Callable[..., Any]) -> list[Any] | None:
    if isinstance(builder, functools.partial):
        inner, values = _definition(builder.func), [*builder.args, *builder.keywords.items()]
        return [inner, list(map(repr, values))] if inner and all(map(_is_plain, values)) else None
    try:
        source, outer = inspect.getsource(builder), inspect.getclosurevars(builder)
    except (OSError, TypeError):
        return None
    values = [builder.__defaults__, *outer.nonlocals.items(), *sorted(outer.globals.items())]
    hashed = [value for value in values if _is_plain(value)]
    reached = builder.__globals__ | dict(outer.nonlocals)
    for name in set(re.findall(r"\w+", source)) & reached.keys() - {builder.__name__}:
        value = reached[name]
        module = value.__name__ if isinstance(value, types.ModuleType) else getattr(value, "__module__", "")
        is_keras = str(module).split(".")[0] in ("keras", "tensorflow") and not hasattr(value, "built")
        if not is_keras and not (_is_plain(value) and (name, value) in hashed):
            return None
    is_whole = _is_plain(builder.__defaults__) and not re.search(
        r"\bimport (?!keras|tensorflow|layers)", source
    )
    return [source, *map(repr, hashed)] if is_whole else None


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return isinstance(value, str | int | float | os.PathLike | None)
