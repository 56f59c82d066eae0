"""Scores against plain sums over the pixels that were hidden."""

import numpy as np
import pytest
import reference
import xarray as xr
from fields import gaps, grid, no_computing, sample, smooth
from numpy.testing import assert_allclose
from scipy import integrate, stats

TRUTH = grid(smooth((40, 50)))
HIDDEN = grid(gaps((40, 50)))
NAMING = {"thresholds": [-0.5, 0, 0.7]}


def test_scores_of_labels():
    scores = TRUTH.spin.validate(
        models="ising", pattern=HIDDEN, repeats=1, **NAMING
    ).squeeze()
    result = TRUTH.where(~HIDDEN).spin.classify(probabilities=True, **NAMING)
    labels = TRUTH.spin.discretize(**NAMING).values
    truth, found = labels[HIDDEN], result.label.values[HIDDEN]
    chances = result.probability.values[:, HIDDEN]
    sure, right = chances.max(axis=0), found == truth
    bins = [(sure * 10).astype(int).clip(0, 9) == i for i in range(10)]
    histograms = [np.bincount(one, minlength=5) for one in (found, truth)]
    variograms = [
        reference.variogram(one, 16)[0] for one in (result.label.values, labels)
    ]
    expected = {
        "pixels": len(truth),
        "misclassification": 1 - right.mean(),
        "brier": ((chances - (truth == np.c_[1:5])) ** 2).sum(axis=0).mean(),
        "calibration_error": sum(abs((sure - right)[b].sum()) for b in bins)
        / len(truth),
        "histogram_error": np.abs(histograms[0] - histograms[1]).sum() / 2 / len(truth),
        "variogram_error": np.abs(variograms[0] / variograms[1] - 1).mean(),
    }
    for name, value in expected.items():
        assert scores[name].item() == pytest.approx(value, rel=1e-4), name
    assert scores.seconds > 0


def test_scores_of_values():
    hidden = grid(gaps((40, 50), share=0.02))
    scores = TRUTH.spin.validate(models=["soft", "potts"], pattern=hidden, repeats=1)
    result = TRUTH.where(~hidden).spin.predict()
    miss, sigma = (
        (result.estimate - TRUTH).values[hidden],
        result.standard_error.values[hidden],
    )
    line = np.linspace(-3, 3, 60001)[:, None]
    crps = integrate.trapezoid(
        (stats.norm.cdf(line, miss, sigma) - (line > 0)) ** 2, line, axis=0
    )
    soft = scores.sel(model="soft", repeat=0)
    expected = (
        np.sqrt(np.mean(miss**2)),
        crps.mean(),
        np.mean(np.abs(miss) < 1.96 * sigma),
    )
    assert_allclose([soft.rmse, soft.crps, soft.coverage], expected, rtol=2e-3)
    assert scores.rmse.sel(model="potts").isnull().all()


@pytest.mark.parametrize("pattern", ["random", "gaps"])
def test_the_same_for_any_chunks(pattern):
    da, options = (
        sample((2, 40, 50), "clouds"),
        {"repeats": 2, "k": [1, 4], "spread": True},
    )
    whole = da.spin.validate(4, pattern=pattern, **options)
    parts = da.chunk(time=1, y=25).spin.validate(4, pattern=pattern, **options)
    xr.testing.assert_identical(
        parts.drop_vars("seconds").compute(), whole.drop_vars("seconds")
    )
    assert list(whole.model) == ["ising", "potts", "soft", "knn"]
    assert whole.misclassification.dims == ("model", "repeat")
    assert (abs(whole.pixels / da.count() - 0.3) < 0.08).all()
    assert whole.spread.dims == ("model", *da.dims)
    assert whole.spread.max() >= 0.5


def test_moved_gaps_are_harder_than_random_pixels():
    da, options = sample((90, 90), "clouds"), {"models": "ising", "repeats": 2}
    moved, single = (
        da.spin.validate(pattern=p, **options).misclassification.mean()
        for p in ("gaps", "random")
    )
    assert moved > 1.5 * single


def test_classes_are_fixed_before_hiding():
    scores = TRUTH.spin.validate(4, models="potts", pattern=TRUTH > 1, repeats=1)
    assert_allclose(
        scores.class_upper[:-1],
        np.linspace(TRUTH.values.min(), TRUTH.values.max(), 5)[1:-1],
    )


def test_knn_takes_its_best_k():
    options = {"models": "knn", "repeats": 1, "members": 1}
    each = {
        k: TRUTH.spin.validate(k=k, **options).misclassification.item()
        for k in (1, 4, 30)
    }
    best = TRUTH.spin.validate(k=list(each), **options)
    assert best.k.item() == min(each, key=each.get)
    assert best.misclassification.item() == min(each.values())


def test_categories_and_progress(capsys):
    codes, options = np.round(TRUTH), {"categories": range(-4, 5), "k": 3}
    scores = codes.spin.validate(pattern=HIDDEN, repeats=1, progress=True, **options)
    assert list(scores.model) == ["potts", "knn"]
    for model, score in zip(scores.model.values, scores.misclassification, strict=True):
        label = codes.where(~HIDDEN).spin.classify(model=model, **options).label
        assert score.item() == pytest.approx((label != codes).values[HIDDEN].mean())
    assert "2/2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"models": ["ising", "best"]}, "model='best'"),
        ({"models": []}, "one model or more"),
        ({"holdout": 1}, "holdout=1"),
        ({"pattern": "stripes"}, "pattern='stripes'"),
        ({"pattern": HIDDEN[:3]}, "pattern has the sizes"),
        ({"repeats": 0}, "repeats=0"),
        ({"k": [0]}, "k=0"),
        ({"max_stencil": 4}, "even"),
        ({"categories": [1, 2], "spread": True}, "spread=True"),
    ],
)
def test_bad_arguments(options, message):
    with no_computing(), pytest.raises(ValueError, match=message):
        TRUTH.chunk().spin.validate(**options)


def test_patterns_that_cannot_be_scored():
    with pytest.raises(ValueError, match="no gaps"):
        TRUTH.spin.validate(pattern="gaps")
    with pytest.raises(ValueError, match="hides all"):
        TRUTH.spin.validate(pattern=TRUTH < 99)
