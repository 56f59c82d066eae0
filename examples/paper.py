"""Redraw the figures and the table of Žukovič and Hristopulos from Walker Lake.

    python examples/paper.py walker_lake.nc paper/ [--repeats 100]

The file holds the exhaustive variable V of Isaaks and Srivastava (1989), 300×260, as
the R package gstat ships it. The table is printed, and saved beside the figures.
"""

from itertools import product
from pathlib import Path
from typing import NamedTuple

import click
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from xspin import classify, discretize, plot, validate


class Case(NamedTuple):
    """A column of the paper's table."""

    classes: int
    hidden: float

    def __str__(self):
        return f"{self.classes} classes, p = {self.hidden}"


CASES = [Case(*pair) for pair in product((8, 16), (0.33, 0.5, 0.66))]
PANELS = list(product(("ising", "potts"), (CASES[0], CASES[-1])))
AS_PUBLISHED = {"members": 1, "multiscale": False}
ROWS = {
    "misclassified [%]": lambda s: f"{100 * s.misclassification.mean():.1f}",
    "its standard deviation": lambda s: f"{100 * s.misclassification.std(ddof=1):.2f}",
    "sweeps": lambda s: f"{s.sweeps.mean():.1f}",
    "time [s]": lambda s: f"{s.seconds.median():.3f}",
    "cost": lambda s: f"{s.cost.mean():.0e}",
}


def table(runs):
    """The paper's Table 1 in Markdown, from a result of validate for each case."""
    head = ["model", "", *map(str, CASES)]
    lines = [head, ["---"] * len(head)]
    for model in ("knn", "ising", "potts"):
        # The paper gives only the two rows of errors for k-NN.
        titles = list(ROWS)[:2] if model == "knn" else ROWS
        for title in titles:
            entries = [ROWS[title](runs[case].sel(model=model)) for case in CASES]
            lines.append([model, title, *entries])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def original(field):
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
    field.plot.imshow(ax=left).axes.set_aspect("equal")
    field.plot.hist(ax=right, bins=40)
    right.set(title="", ylabel="pixels")
    return figure


def reconstruction(ax, field, model, case, run):
    sample = field.where(np.random.default_rng(0).random(field.shape) >= case.hidden)
    thresholds = run.class_upper.values[:-1]
    plot.filled(
        classify(sample, thresholds=thresholds, model=model, **AS_PUBLISHED), ax
    )


def spread(ax, field, model, case, run):
    label = {"label": "standard deviation of the class index"}
    run.spread.plot.imshow(ax=ax, cmap="magma", cbar_kwargs=label)
    ax.set_aspect("equal")


def best_and_worst(ax, truth, curves, run):
    """Draw the true curve, and those of the repeats with the least and most errors."""
    error = run.misclassification
    ax.plot(truth[truth.dims[0]], truth, "ko-", mfc="none", label="original")
    for name, repeat, line in (
        ("best", error.idxmin(), "C0+--"),
        ("worst", error.idxmax(), "C3x:"),
    ):
        label = f"{name}, {error.sel(repeat=repeat).item():.1%} wrong"
        ax.plot(truth[truth.dims[0]], curves.sel(repeat=repeat), line, label=label)
    ax.legend()


def histograms(ax, field, model, case, run):
    whole = (discretize(field, case.classes) == run.class_id).sum(field.dims)
    # The histograms of validate count only the hidden pixels.
    reconstructed = whole - run.true_histogram + run.histogram
    best_and_worst(ax, whole, reconstructed, run)
    ax.set(xlabel="class", ylabel="pixels", yscale="log")


def variograms(direction):
    def draw(ax, field, model, case, run):
        along = run.sel(direction=direction)
        best_and_worst(ax, along.true_variogram, along.variogram, run)
        ax.set(xlabel=f"lag along {direction}", ylabel="semivariance", ylim=(0, None))

    return draw


def four_panels(draw, field, runs):
    """Call `draw` for both models, in the first and in the last case."""
    figure, axes = plt.subplots(2, 2, figsize=(10, 8.5), layout="constrained")
    for ax, (model, case) in zip(axes.flat, PANELS, strict=True):
        draw(ax, field, model, case, runs[case].sel(model=model))
        ax.set_title(f"{model.title()}, {case}")
    return figure


def matern(repeats):
    """The paper's smooth field: mean 50, σ = 10, ν = 2.5, inverse length 0.2."""
    nodes = np.indices((50, 50)).reshape(2, -1).T
    r = 0.2 * cdist(nodes, nodes)
    root = np.linalg.cholesky((1 + r + r**2 / 3) * np.exp(-r))
    values = 50 + 10 * root @ np.random.default_rng(0).normal(size=len(nodes))
    field = xr.DataArray(values.reshape(50, 50), dims=("y", "x"), name="Z")
    run = validate(
        field, 16, models=("ising", "potts"), repeats=repeats, **AS_PUBLISHED
    )
    ising, potts = run.misclassification.mean("repeat").values
    figure, ax = plt.subplots(figsize=(6, 5), layout="constrained")
    field.plot.imshow(ax=ax)
    ax.set_title(f"16 classes, p = 0.33: Ising {ising:.1%}, Potts {potts:.1%} wrong")
    return figure


@click.command(help=__doc__)
@click.argument("file", type=click.Path(exists=True, dir_okay=False))
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option("--repeats", type=click.IntRange(2), default=100, show_default=True)
def main(file, folder, repeats):
    field = xr.load_dataset(file)["V"]
    runs = {
        case: validate(
            field,
            case.classes,
            models=("knn", "ising", "potts"),
            holdout=case.hidden,
            repeats=repeats,
            spread=True,
            max_lag=50,
            **AS_PUBLISHED,
        )
        for case in CASES
    }
    figures = {
        "original": original(field),
        "reconstructions": four_panels(reconstruction, field, runs),
        "spread": four_panels(spread, field, runs),
        "histograms": four_panels(histograms, field, runs),
        "variograms_x": four_panels(variograms("x"), field, runs),
        "variograms_y": four_panels(variograms("y"), field, runs),
        "matern": matern(repeats),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png")
    (folder / "table.md").write_text(table(runs) + "\n")
    print(table(runs))


if __name__ == "__main__":
    main()
