"""Redraw the README's picture: ``python examples/overview.py [OUT.png]``."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

import xspin

DEFAULT = Path(__file__).parents[1] / "docs" / "images" / "overview.png"
DAY = 5


def main(path=DEFAULT):
    days, truth = xspin.tutorial.clouded_stack(), xspin.tutorial.stack()[DAY]
    maps = {
        "One day of a synthetic stack": days[DAY],
        "fill()": days[DAY].spin.fill(),
        'fill(along="time")': days.spin.fill(along="time")[DAY],
        "The truth": truth,
    }
    low, high = truth.quantile([0.005, 0.995]).values
    figure, axes = plt.subplots(1, len(maps), figsize=(12, 2.9), layout="constrained")
    for ax, (title, values) in zip(axes, maps.items(), strict=True):
        image = ax.imshow(values, vmin=low, vmax=high, interpolation="nearest")
        ax.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, ax=axes, label="°C", pad=0.01, shrink=0.9)
    figure.savefig(path, dpi=100)
    # A palette makes the file about a third of the size.
    Image.open(path).convert("RGB").quantize(256).save(path, optimize=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
