"""Redraw the README's picture: ``python examples/overview.py [OUT.png]``."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

from xspin import classify, plot, tutorial

DEFAULT = Path(__file__).parents[1] / "docs" / "images" / "overview.png"


def main(path=DEFAULT):
    result = classify(tutorial.clouded_terrain(), thresholds=range(300, 1000, 100))
    figure, axes = plt.subplots(1, 3, figsize=(13, 3.2), layout="constrained")
    for panel, ax in zip(
        (plot.observed, plot.filled, plot.uncertainty), axes, strict=True
    ):
        panel(result, ax).set(xticks=[], yticks=[], xlabel="", ylabel="")
    figure.savefig(path, dpi=110)
    # A palette makes the file about a third of the size.
    Image.open(path).convert("RGB").quantize(256).save(path, optimize=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
