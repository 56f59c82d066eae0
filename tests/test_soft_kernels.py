"""The kernels of the survey and the soft spins, against plain NumPy and SciPy."""

import numpy as np
import pytest
from fields import gaps, sample
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import convolve, map_coordinates

from xspin.models.pyramid import splines
from xspin.models.pyramid.cells import sum_steps
from xspin.models.pyramid.levels import Pyramid
from xspin.models.soft import variance
from xspin.models.soft.differences import DIRECTIONS, LAGS, Differences
from xspin.models.survey import Survey
from xspin.models.tile import Box


def masked_sample(shape):
    return np.where(gaps(shape, "clouds", 0.2, seed=5), np.inf, sample(shape).values)


def test_differences_are_summed_for_each_direction_and_lag():
    values = sample((37, 45)).values
    found = Differences.of(values)
    padded = np.pad(values, 32, constant_values=np.nan)
    for direction, lag in np.ndindex(len(DIRECTIONS), len(LAGS)):
        step = DIRECTIONS[direction] * LAGS[lag]
        line = [np.roll(padded, -k * step, (0, 1)) for k in range(3)]
        for order in range(2):
            sizes = np.abs(np.diff(line, order + 1, axis=0)[0])
            expected = np.isfinite(sizes).sum(), np.nansum(sizes), np.nansum(sizes**2)
            assert_allclose(
                [sums[order, direction, lag] for sums in found], expected, 1e-4
            )


@pytest.mark.parametrize("level", [2, 5])
def test_steps_are_summed_within_each_cell(level):
    data, side = masked_sample((70, 45)), 2**level
    found = sum_steps(data, level)
    values = np.where(np.isinf(data), np.nan, data)
    for row, column in np.ndindex(found.shape[1:]):
        cell = values[row * side :, column * side :][:side, :side]
        sizes = np.abs(np.append(np.diff(cell, axis=0), np.diff(cell, axis=1)))
        expected = np.isfinite(sizes).sum(), np.nansum(sizes)
        assert_allclose(found[:, row, column], expected, 1e-5)


@pytest.mark.parametrize("shape", [(50, 70), (40, 700)])
def test_a_survey_counts_sums_and_finds_the_extremes(shape):
    data = masked_sample(shape)
    survey = Survey.of(data, Box(0, shape[0], 0, shape[1]), 0, rough=False)
    observations = data[np.isfinite(data)].astype(float)
    assert survey.extremes == (observations.min(), observations.max())
    totals = survey.blocks[0].sums.sum(axis=(1, 2))
    assert_allclose(totals, [len(observations), observations.sum()])
    mosaic = survey.mosaic(gutter=3)
    assert_array_equal(np.sort(mosaic[np.isfinite(mosaic)]), np.sort(observations))
    nothing = np.where(np.isinf(data), data, np.nan)
    assert Survey.of(nothing, Box(0, shape[0], 0, shape[1]), 0, rough=False).is_empty


def test_the_spline_is_scipys():
    cells = np.random.default_rng(0).random((7, 9))
    positions = (np.indices((27, 34)) + 0.5) / 4 - 0.5
    padded = np.pad(cells, 2, "edge")
    expected = map_coordinates(padded, positions + 2, order=2, prefilter=False)
    assert_allclose(splines.enlarge(cells, 4, (27, 34)), expected, atol=1e-6)


def test_a_table_is_looked_up_as_numpy_interpolates():
    rng = np.random.default_rng(0)
    table = np.minimum(rng.random(len(variance.TABLE_DEPTHS)).cumsum(), 100)
    positions = rng.uniform(0, 20, (5, 33)).astype("f4")
    expected = np.interp(positions, variance.TABLE_DEPTHS, table)
    assert_allclose(variance.look_up(table, positions), expected, 1e-5)


@pytest.mark.parametrize("is_mean", [False, True])
def test_a_level_follows_from_the_one_above(is_mean):
    rng = np.random.default_rng(0)
    (counts, totals), top, prior = rng.random((2, 20, 38)), rng.random((10, 19)), 0.7
    pyramid = Pyramid.unmasked(counts.shape, 1)
    sums = pyramid.summed(counts), pyramid.summed(totals)[: None if is_mean else 0]
    found = variance.hand_down(pyramid, *sums, np.array([prior]), top)
    near, total, above = (
        convolve(field, np.outer([1, 2, 1], [1, 2, 1]) / 16)
        for field in (counts, totals, np.kron(top, np.ones((2, 2))))
    )
    mean = (total + prior * above) / (near + prior)
    depth = (above + 1) / (1 + near / prior) ** 2
    assert_allclose(found[1:-1, 1:-1], (mean if is_mean else depth)[1:-1, 1:-1], 1e-5)
