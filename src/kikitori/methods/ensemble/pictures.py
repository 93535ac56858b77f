"""A picture of the tree by which stage 8 split the training data."""

from collections.abc import Sequence
from pathlib import Path

from kikitori.base.errors import counted
from kikitori.io.files import write_lines
from kikitori.io.tree_picture import DrawnNode, tree_svg
from kikitori.methods.ensemble.partition import Cluster


def draw_partition(path: Path, clusters: Sequence[Cluster]) -> None:
    by_name = {cluster.name: cluster for cluster in clusters}

    def picture(name: str) -> DrawnNode:
        cluster = by_name[name]
        if not cluster.question:
            return DrawnNode(f"{name}: {counted(len(cluster.rows), 'utterance')}")
        return DrawnNode(cluster.question, (picture(f"{name}0"), picture(f"{name}1")), marked=True)

    write_lines(path, [tree_svg(picture("N"), "The training data, split by attributes. Each leaf has a model.")])
