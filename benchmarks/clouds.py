"""Classes in wide gaps: ``python benchmarks/clouds.py``."""

import numpy as np
from common import (
    calibration,
    classes_of,
    heaton,
    hide,
    patterns,
    read,
    table,
    wrong,
)
from real_stacks import CONTINUOUS, Stack
from scipy.spatial import KDTree

VARIANTS = {
    "Ising (the default)": {},
    "Ising, `members=1`": {"members": 1},
    "Ising, `members=1, multiscale=False`": {"members": 1, "multiscale": False},
    "Potts": {"model": "potts"},
    "soft spins": {"model": "soft"},
    "the nearest pixel": {"model": "knn", "k": 1, "members": 1},
}


def heaton_rows():
    field, clouds = heaton()
    sample = hide(field, clouds)
    thresholds, truth = classes_of(field, 8, among=sample)
    scored = clouds & (truth > 0)
    for name, options in VARIANTS.items():
        result = sample.spin.classify(thresholds=thresholds, **options)
        sure = (
            f"{calibration(result, truth, scored):.3f}"
            if "uncertainty" in result
            else ""
        )
        yield name, f"{wrong(result.label, truth, scored):.1f}", sure


def neighbours(truth, gaps, most=40):
    """The error of k-NN for each k, by SciPy's tree; the nearer class wins a tie."""
    _, labels = np.unique(truth, return_inverse=True)
    _, nearest = KDTree(np.argwhere(~gaps)).query(np.argwhere(gaps), most)
    votes, pixels = np.zeros((gaps.sum(), labels.max() + 1)), np.arange(gaps.sum())
    for rank, column in enumerate(labels[~gaps][nearest].T):
        votes[pixels, column] += 1 - 1e-6 * rank
        yield 100 * np.mean(votes.argmax(axis=1) != labels[gaps])


def cover_rows():
    truth = read("nlcd2011.tif")
    for pattern, gaps in patterns(truth.shape).items():
        result = hide(truth, gaps).spin.classify(categories="auto")
        others = list(neighbours(truth, gaps))
        best = f"{min(others):.1f} (k = {np.argmin(others) + 1})"
        ours = wrong(result.label, truth, gaps)
        sure = calibration(result, truth, gaps)
        yield pattern, f"{ours:.1f}", f"{others[0]:.1f}", best, f"{sure:.3f}"


def stack_scores(name, **options):
    """The share wrong and the calibration error, on the hidden pixels of a stack."""
    stack = Stack(name, only_tested=True)
    thresholds, scored = stack.thresholds(), stack.hidden
    labels = np.searchsorted(thresholds, stack.truth.values) + 1
    result = stack.sample.spin.classify(
        thresholds=thresholds, mask=stack.mask, max_lag=0, **options
    )
    return wrong(result.label, labels, scored), calibration(result, labels, scored)


def stack_rows():
    scores = {
        name: [*stack_scores(name), *stack_scores(name, model="soft")]
        for name in CONTINUOUS
    }
    scores["mean"] = np.mean(list(scores.values()), axis=0)
    for name, row in scores.items():
        yield name, *map(format, row, (".1f", ".3f") * 2)


if __name__ == "__main__":
    table(["Heaton scene, 8 classes", "wrong, %", "calibration error"], heaton_rows())
    peers = "nearest pixel", "best k-NN"
    table(["land cover", "Potts wrong, %", *peers, "calibration error"], cover_rows())
    scores = "wrong, %", "calibration error"
    head = [f"{model} {score}" for model in ("Ising", "soft spins") for score in scores]
    table(["stack, each slice alone", *head], stack_rows())
