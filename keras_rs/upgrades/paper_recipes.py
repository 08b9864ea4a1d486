"""The fields that the recipes of LPCNN, HCSAE and GBRCN have gained."""

from collections.abc import Sequence
from typing import Any

Stored = dict[str, Any]


# A format, the models whose recipes gained fields in it, and the values that give the earlier behaviour.
ADDED_SETTINGS: list[tuple[int, Sequence[str], Stored]] = [
    (2, ["lpcnn", "gbrcn"], {"momentum": 0.9}),
    (2, ["lpcnn"], {"layout": "uc_merced", "dense_grid": None, "visits": 150_000, "views": 1}),
    (2, ["hcsae"], {"largest_size": 128, "group_sizes": [192, 128], "probe": "logistic"}),
    (2, ["gbrcn"], {"filters": None, "pools": 2, "largest_size": 84, "visits": 28_000}),
    (3, ["lpcnn"], {"filters": None, "pools": None}),
    (4, ["hcsae"], {"zooms": [1.0]}),
]
