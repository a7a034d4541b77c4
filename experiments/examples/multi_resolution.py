"""Score sentences once, and cut summaries of any length. FILE has a sentence on each line."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes

import jaxsub as js
from experiments.examples._command import run
from experiments.examples._text import read_sentences


def main(axes: Axes, file: Path | None) -> dict[str, Any]:
    """Plot the length of the summary against the threshold."""
    sentences = read_sentences(file)
    words = sorted({word for sentence in sentences for word in sentence})
    holds = np.array([[word in each for word in words] for each in map(set, sentences)])
    features = holds * np.log((len(holds) + 1) / holds.sum(axis=0))  # Rare words say more.
    features /= np.linalg.norm(features, axis=1, keepdims=True)
    f = js.objectives.multi_resolution(features @ features.T)
    # With no budget, a symmetric similarity gives every sentence the same score.
    budget = js.constraints.budget(5, jnp.ones(len(sentences)))

    result = js.maximize(f, budget).raise_on_failure()
    thresholds = jnp.sort(result.x[result.x > 0], descending=True)
    summaries = js.objectives.summaries(result.x, thresholds)

    axes.step(thresholds, summaries.sum(axis=1), where="post")
    axes.set(xlabel="threshold", ylabel="sentences in the summary")
    return {
        "value": result.value,
        "baseline": f(budget.upper * min(5 / len(sentences), 1)),
        "proved share": result.proved_share,
        **{f"sentence {i}": " ".join(sentences[i]) for i in np.flatnonzero(summaries[:3][-1])},
    }


if __name__ == "__main__":
    run(main)
