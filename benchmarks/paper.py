"""The paper's Table 1 and its Matérn case: ``python benchmarks/paper.py``."""

from itertools import product

import numpy as np
from common import at_random, classes_of, hide, matern_fields, read, table, timed, wrong

CELLS = list(product((8, 16), (0.33, 0.5, 0.66)))
HEAD = [f"{classes} classes, p = {share}" for classes, share in CELLS]
MASKS = 100

# Žukovič and Hristopulos, Table 1: misclassified %, its standard deviation, sweeps,
# cost and seconds.
PUBLISHED = {
    "ising": [
        [21.4, 22.6, 24.2, 37.1, 39.0, 41.7],
        [0.23, 0.19, 0.17, 0.28, 0.22, 0.21],
        [5.9, 7.5, 9.1, 13.8, 17.4, 19.4],
        [5e-4, 1e-3, 2e-3, 4e-4, 8e-4, 1e-3],
        [2.62, 3.21, 3.87, 5.31, 6.29, 7.15],
    ],
    "potts": [
        [21.7, 22.9, 24.5, 38.1, 39.8, 41.8],
        [0.23, 0.20, 0.17, 0.29, 0.21, 0.17],
        [31.8, 35.9, 41.4, 65.8, 74.6, 85.0],
        [1e-3, 2e-3, 2e-3, 3e-3, 6e-3, 6e-3],
        [1.97, 3.04, 4.28, 3.37, 5.31, 7.45],
    ],
}
PUBLISHED_KNN = [22.6, 24.0, 25.9, 39.7, 41.4, 43.4]
FORMATS = {
    "wrong, %": ".2f",
    "its standard deviation": ".2f",
    "sweeps": ".1f",
    "cost": ".0e",
    "seconds": ".2f",
}


def runs(field, classes, share, masks, **options):
    """For each mask: the error, the result and its time."""
    thresholds, truth = classes_of(field, classes)
    for seed in range(masks):
        gaps = at_random(field.shape, share, seed)
        sample = hide(field, gaps)
        result, seconds = timed(
            lambda sample=sample, seed=seed: sample.spin.classify(
                thresholds=thresholds, members=1, max_lag=0, seed=seed, **options
            )
        )
        yield wrong(result.label, truth, gaps), result, seconds


def cell(field, classes, share, model):
    errors, results, seconds = zip(
        *runs(field, classes, share, MASKS, model=model), strict=True
    )
    sweeps = np.mean([result.sweeps.sum() for result in results])
    cost = np.mean([result.cost.mean() for result in results])
    return np.mean(errors), np.std(errors, ddof=1), sweeps, cost, np.median(seconds)


def mean_error(*arguments, **options):
    return np.mean([error for error, _, _ in runs(*arguments, **options)])


def walker_rows(field):
    for model, published in PUBLISHED.items():
        ours = np.transpose([cell(field, *where, model) for where in CELLS])
        for (name, form), *both in zip(FORMATS.items(), ours, published, strict=True):
            pairs = zip(*both, strict=True)
            yield model, name, *(f"{a:{form}} ({b:{form}})" for a, b in pairs)
    for model in PUBLISHED:
        errors = (
            mean_error(field, *where, 3, model=model, dynamics="cost")
            for where in CELLS
        )
        yield model, 'wrong with `dynamics="cost"`, %', *(f"{e:.1f}" for e in errors)
    best = (best_knn(field, *where) for where in CELLS)
    yield (
        "knn",
        "wrong at the best k, %",
        *(f"{a:.2f} ({b})" for a, b in zip(best, PUBLISHED_KNN, strict=True)),
    )


def best_knn(field, classes, share):
    scores = hide(field, False).spin.validate(
        classes, models="knn", holdout=share, members=1, max_lag=0, progress=False
    )
    return 100 * scores.misclassification.mean().item()


def matern_rows():
    fields = matern_fields(20)
    for model, published in ("ising", 21.2), ("potts", 35.1), ("soft", "–"):
        errors = [mean_error(field, 16, 0.33, 1, model=model) for field in fields]
        yield model, f"{np.mean(errors):.1f}", published


if __name__ == "__main__":
    table(
        ["model", "ours (the paper's)", *HEAD], walker_rows(read("walker_lake.nc", "V"))
    )
    table(["model", "wrong, %", "the paper's one field"], matern_rows())
