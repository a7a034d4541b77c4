"""Quote the openings of sentences, to cover most concepts. FILE has a sentence on each line."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import sparse

import jaxsub as js
from experiments.examples._command import run
from experiments.examples._text import read_sentences

NUM_WORDS = 40


def main(axes: Axes, file: Path | None) -> dict[str, Any]:
    """Plot the credit of the summary as it grows. `x_i` counts words of sentence `i`."""
    sentences = read_sentences(file)
    # A concept is a pair of adjacent words, and is worth the number of sentences that hold it.
    concepts: dict[tuple[str, str], int] = {}
    needed: dict[tuple[int, int], int] = {}
    for i, sentence in enumerate(sentences):
        for length, pair in enumerate(itertools.pairwise(sentence), start=2):
            needed.setdefault((i, concepts.setdefault(pair, len(concepts))), length)
    thresholds = sparse.coo_array((list(needed.values()), tuple(zip(*needed, strict=True))))
    f = js.objectives.coverage(thresholds, credits=np.bincount(thresholds.col))
    lengths = np.array([len(sentence) for sentence in sentences])

    result = js.budget_greedy(f, js.constraints.budget(NUM_WORDS, lengths)).raise_on_failure()
    opening = f(np.clip(NUM_WORDS - np.cumsum(lengths) + lengths, 0, lengths))

    axes.plot(np.unique(result.history), "o-", label="budget greedy")
    axes.axhline(float(opening), color="C1", label=f"the first {NUM_WORDS} words")
    axes.set(xlabel="step", ylabel="credit of the concepts covered")
    axes.legend()
    taken = np.asarray(result.x, int)
    return {
        "value": result.value,
        "baseline": opening,
        "proved share": result.proved_share,
        **{f"sentence {i}": " ".join(sentences[i][: taken[i]]) for i in np.flatnonzero(taken)},
    }


if __name__ == "__main__":
    run(main)
