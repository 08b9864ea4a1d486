"""Whether two methods differ by more than chance."""

import numpy as np
import pandas as pd
import scipy.stats


def paired_p(first: pd.DataFrame, second: pd.DataFrame, metric: str = "overall_accuracy") -> float | None:
    """The chance of so large a difference between two equal methods, on the splits that both ran."""
    pairs = first.merge(second, on="seed")
    if len(pairs) == 1:  # Only accuracy is a count of scenes.
        return _mcnemar(*pairs[["hits_x", "hits_y"]].iloc[0]) if metric == "overall_accuracy" else None
    gaps = (pairs[f"{metric}_x"] - pairs[f"{metric}_y"]).to_numpy()
    if not len(gaps) or gaps.std() < 1e-12:
        return 1.0 if len(gaps) and not gaps.any() else None
    # Splits share their scenes, so the plain t-test would be too sure (Nadeau and Bengio 2003).
    overlap = (pairs["test_scenes_x"] / pairs["train_scenes_x"]).mean()
    t = gaps.mean() / np.sqrt(gaps.var(ddof=1) * (1 / len(gaps) + overlap))
    return float(2 * scipy.stats.t.sf(abs(t), len(gaps) - 1))


def _mcnemar(*hits: str) -> float:
    a, b = (np.unpackbits(np.frombuffer(bytes.fromhex(text[1:]), np.uint8)) for text in hits)
    return (
        float(scipy.stats.binomtest(int((a > b).sum()), int((a != b).sum())).pvalue)
        if (a != b).any()
        else 1.0
    )
