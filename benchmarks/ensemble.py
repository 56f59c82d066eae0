"""Ensembles on Walker Lake: ``python benchmarks/ensemble.py``."""

from itertools import product

import numpy as np
from common import at_random, calibration, classes_of, grid, hide, read, table, wrong

SHARES = 0.33, 0.5, 0.66
MASKS = 10


def thermal(field, model, share, seed):
    thresholds, truth = classes_of(field, 8)
    gaps = at_random(field.shape, share, seed)
    sample, options = hide(field, gaps), {"thresholds": thresholds, "model": model}
    single = sample.spin.classify(members=1, **options)
    result = sample.spin.classify(**options)
    members = sample.spin.simulate(**options).spin.variogram().mean("realization")
    misfit = abs(members / grid(truth).spin.variogram() - 1).max()
    errors = wrong(single.label, truth, gaps), wrong(result.label, truth, gaps)
    costs = result.cost.mean(), result.cost.max()
    return *errors, calibration(result, truth, gaps), *costs, 100 * misfit


def thermal_rows(field):
    for model, share in product(("ising", "potts"), SHARES):
        means = np.mean([thermal(field, model, share, s) for s in range(MASKS)], axis=0)
        forms = ".2f", ".2f", ".3f", ".0e", ".0e", ".1f"
        yield model, share, *map(format, means, forms)


def soft(field, classes, share, seed):
    thresholds, truth = classes_of(field, classes)
    gaps = at_random(field.shape, share, seed)
    result = hide(field, gaps).spin.classify(thresholds=thresholds, model="soft")
    return wrong(result.label, truth, gaps), calibration(result, truth, gaps)


def soft_rows(field):
    for cell in product((8, 16), SHARES):
        error, miss = np.mean([soft(field, *cell, s) for s in range(MASKS)], axis=0)
        yield *cell, f"{error:.2f}", f"{miss:.3f}"


if __name__ == "__main__":
    walker = read("walker_lake.nc", "V")
    head = "one run wrong, %", "ensemble wrong, %", "calibration error"
    costs = "U", "U of the worst level", "variogram off by at most, %"
    table(["model", "p", *head, *costs], thermal_rows(walker))
    table(
        ["classes", "p", "soft spins wrong, %", "calibration error"], soft_rows(walker)
    )
