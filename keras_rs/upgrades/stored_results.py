"""How earlier releases told a benchmark's rows apart."""

import hashlib
import json
from collections.abc import Mapping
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
