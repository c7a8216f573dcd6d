"""A whole command, with scikit-learn in place of the forest's voting, which is written here for speed.

Run as a module, it swaps the piece that its first argument names, and hands the rest to `ebia`.
"""

import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ebia_dl import cli
from ebia_dl.common.arrays import Array

if TYPE_CHECKING:
    from benchmarks.bench import Bench


def alternatives(bench: "Bench") -> None:
    from benchmarks.commands import measure_module

    site, forest = bench.scenes(3238, 12), bench.bundle("rf")
    for piece in ("warm_up", "ours", "scikit_learn_vote"):
        with tempfile.TemporaryDirectory(dir=bench.folder) as out:
            keys = "predict", f"site={site}", f"checkpoint={forest}", f"out={out}/out", "report=false"
            measure_module(piece, "benchmarks.alternatives", piece, *keys, cwd=Path(__file__).parents[1])


def scikit_learn_vote() -> None:
    from sklearn.tree._tree import NODE_DTYPE, Tree

    from ebia_dl.routes.rf.forest import Forest

    def tree(forest: Forest, first: int, end: int, features: int) -> Tree:
        nodes, left = np.zeros(end - first, NODE_DTYPE), forest.left[first:end].astype(int)
        nodes["left_child"], nodes["right_child"] = (np.where(left, left - first + n, -1) for n in (0, 1))
        nodes["feature"], nodes["threshold"] = forest.feature[first:end], forest.threshold[first:end]
        made, values = Tree(features, np.array([len(forest.classes)]), 1), forest.shares[first:end, None]
        made.__setstate__(
            {"max_depth": 99, "node_count": len(nodes), "nodes": nodes, "values": values.copy()}
        )
        return made

    def vote(forest: Forest, columns: Array, device: str, early: bool) -> Array:
        rows, ends = np.ascontiguousarray(columns.T, np.float32), [*forest.roots[1:], len(forest.left)]
        trees = [tree(forest, *span, len(columns)) for span in zip(forest.roots, ends, strict=True)]
        return sum(each.predict(rows) for each in trees).T

    Forest._vote = vote


if __name__ == "__main__":
    if (piece := sys.argv.pop(1)) not in ("warm_up", "ours"):
        globals()[piece]()
    cli.main()
