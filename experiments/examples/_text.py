"""Sentences for the two summarisation examples."""

import re
from pathlib import Path

import numpy as np


def read_sentences(file: Path | None) -> list[list[str]]:
    """Return the words of each line of a file, or of random sentences on five topics."""
    if file is None:
        rng = np.random.default_rng(0)
        ranks = [rng.zipf(1.4, rng.integers(6, 16)) % 40 for _ in range(80)]
        return [[f"{'abcde'[k % 5]}{rank}" for rank in each] for k, each in enumerate(ranks)]
    lines = file.read_text("utf-8", errors="replace").lower().splitlines()
    sentences = [words for line in lines if len(words := re.findall(r"[\w']+", line)) > 1]
    if not sentences:
        raise ValueError(f"{file} has no line of two words or more.")
    return sentences
