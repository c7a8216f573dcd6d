from pathlib import Path

import pandas as pd
import pytest

from ebia_dl.routes.bundle import load_bundle


@pytest.mark.slow
def test_world_finds_most_villages_of_indian_chips_that_it_has_not_seen(shared, runtime, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    import corpus
    from scorecard import score_chip

    world = load_bundle("world")
    chips = [chip for chip in corpus.corpus_places(shared, "test") if chip.is_indian]
    counts = pd.DataFrame(score_chip(chip, world, runtime)[0] for chip in chips)
    scores = corpus.pooled_scores(counts.groupby("part").sum(numeric_only=True)).loc["India"]
    assert scores["found"] > 0.68
    assert scores["area IoU"] > 0.45
    assert scores["open country mapped"] < 0.01
