"""Soft spins, against sparse linear algebra and against fields with a known answer."""

import numpy as np
import pytest
import reference
from fields import gaps, grid, sample, smooth
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import spsolve

from xspin.models.pyramid.coarse import CoarseSums
from xspin.models.pyramid.levels import Pyramid, full_depth
from xspin.models.soft import fitting as couplings
from xspin.models.soft import solver
from xspin.models.survey import Survey
from xspin.models.tile import Tile

J = np.array([0.5, 0.2, 0.05, 0.25])


def fitted(values):
    tile = Tile.whole(values)
    survey = Survey.of(values, tile.core, 0, True)
    return couplings.fit(survey, CoarseSums(survey, tile.slice))


@pytest.mark.parametrize("kappa", [0.0, 2.0, 1000.0])
@pytest.mark.parametrize("pattern", ["random", "clouds"])
@pytest.mark.parametrize("land", [False, True])
def test_the_solver_agrees_with_a_direct_solve(kappa, pattern, land):
    shape = 61, 75
    inside = np.ones(shape, bool)
    inside[20:50, 30] = inside[10:18, 40:60] = not land
    free = gaps(shape, pattern) & inside
    values = np.where(free, 0, smooth(shape, 5) * inside).astype("f4")
    found = solver.relax(
        Pyramid(inside, full_depth(shape)), values, inside & ~free, J, kappa
    )
    rows = reference.precision(inside, J, kappa)[free.ravel()]
    exact = spsolve(rows[:, free.ravel()].tocsc(), -rows @ values.ravel())
    assert_allclose(found[free], exact, atol=0.02)
    assert_array_equal(found[inside & ~free], values[inside & ~free])


def test_realizations_have_the_exact_covariance():
    shape = 9, 10
    free, pyramid = gaps(shape, share=0.7), Pyramid.unmasked(shape, 4)
    noises = (solver.Noise(key, -1, 0, 0, 10) for key in range(4000))
    draws = [
        solver.relax(pyramid, np.zeros(shape), ~free, J, 2.0, n)[free] for n in noises
    ]
    matrix = reference.precision(np.ones(shape, bool), J, 2.0).toarray()
    exact = np.linalg.inv(matrix[np.ix_(free.ravel(), free.ravel())])
    scale = np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))
    assert_allclose(np.cov(np.transpose(draws)) / scale, exact / scale, atol=0.08)


@pytest.mark.parametrize("kappa", [0.3, 10.0])
def test_the_fit_finds_the_couplings_of_the_models_own_field(kappa):
    ky, kx = np.meshgrid(*[2 * np.pi * np.fft.fftfreq(384)] * 2, indexing="ij")
    laplacian = np.tensordot(J, 2 - 2 * np.cos([kx, ky, kx + ky, ky - kx]), 1) + 1e-6
    noise = np.fft.fft2(np.random.default_rng(0).normal(size=kx.shape))
    field = 3 * np.fft.ifft2(noise / np.sqrt(laplacian * (1 + kappa * laplacian))).real
    found = fitted(np.where(gaps(field.shape), np.nan, field))
    assert_allclose(found.j, J, atol=0.04)
    assert found.kappa == pytest.approx(kappa, rel=0.3)
    assert found.scale == pytest.approx(3, rel=0.1)


def test_too_few_pairs_fall_back_to_the_default():
    found = fitted(np.array([[1.0, np.nan, 3.0], [np.nan, 2.0, np.nan]]))
    assert_array_equal(found.j, couplings.DEFAULT_J)
    assert found.kappa == couplings.DEFAULT_KAPPA
    assert found.scale > 0


@pytest.mark.parametrize(
    ("scale", "offset"), [(1, 273.15), (100, 1e5), (1e-30, 0), (1e30, 0)]
)
def test_units_do_not_matter(scale, offset):
    da = sample((70, 600), "clouds", "f8")
    plain, scaled = da.spin.predict(), (da * scale + offset).spin.predict()
    assert_allclose((scaled.estimate - offset) / scale, plain.estimate, atol=0.01)
    assert_allclose(scaled.standard_error / scale, plain.standard_error, rtol=0.01)


def test_a_very_smooth_field_is_restored():
    truth = gaussian_filter(np.random.default_rng(0).normal(size=(150, 150)), 15)
    filled = grid(np.where(gaps(truth.shape), np.nan, truth)).spin.fill()
    assert np.abs(filled - truth)[5:-5, 5:-5].max() < 0.002 * truth.std()


def test_a_plane_crosses_a_hole_wider_than_a_tile():
    truth = np.add.outer(0.1 * np.arange(1100), 0.3 * np.arange(1100))
    da = grid(truth.copy())
    da[150:950, 150:950] = np.nan
    assert_allclose(da.spin.fill(), truth, atol=0.002 * np.ptp(truth))


def test_the_solver_says_when_it_stops_short(monkeypatch):
    monkeypatch.setattr(solver, "MAX_ITERATIONS", 1)
    with pytest.warns(solver.ConvergenceWarning, match="above its tolerance"):
        sample().spin.fill()


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_fill_is_like_its_input_and_equals_the_estimate(dtype):
    da = sample((2, 40, 50), "clouds", dtype).assign_attrs(note="kept")
    filled, result = da.spin.fill(), da.spin.predict()
    assert (filled.name, filled.dtype, filled.dims) == (da.name, da.dtype, da.dims)
    assert filled.attrs.items() >= da.attrs.items()
    assert_array_equal(filled, result.estimate)
    assert_array_equal(result.standard_error > 0, da.isnull())


@pytest.mark.parametrize("pattern", ["random", "clouds"])
def test_realizations_spread_as_the_standard_error_says(pattern):
    da = sample((100, 100), pattern)
    result, members = da.spin.predict(), da.spin.simulate(model="soft", members=40)
    z = ((members - result.estimate) / result.standard_error).values[:, da.isnull()]
    assert abs(z.mean()) < 0.05
    assert 0.75 < z.std() < 1.25


def test_bounds_hold_for_estimates_realizations_and_classes():
    da, options = sample(pattern="clouds").clip(0.1, 1.1), {"bounds": (0.1, 1.1)}
    for values in da.spin.fill(**options), da.spin.simulate(model="soft", **options):
        made = values.where(da.isnull()).astype(float)
        assert 0.1 <= made.min() < made.max() <= 1.1
    assert da.spin.fill().min() < 0.1
    result = da.spin.classify(
        thresholds=[0, 0.5], model="soft", probabilities=True, **options
    )
    assert result.probability.sel(class_id=1).max() == 0


def test_simulate_gives_labels_when_classes_are_named():
    da = sample()
    values, labels = (
        da.spin.simulate(model="soft", members=5, thresholds=t) for t in (None, [0])
    )
    assert_array_equal(labels, 1 + (values > 0))
    assert values.attrs["units"] == "K"
