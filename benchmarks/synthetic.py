"""Synthetic fields and gaps, as varied as those that users bring.

The constants of the standard error are fitted on these alone, and on no real field.
"""

import numpy as np
from scipy.ndimage import distance_transform_edt, gaussian_filter, uniform_filter


def gaussian_field(rng, shape, slope, length, blur=0.0, stretch=1.0):
    """Draw a field of variance 1 whose spectrum falls as ``k**-slope``.

    It levels off at distances beyond ``length``, is blurred as by a sensor, and is
    stretched in a random direction.
    """
    size = [2 * side for side in shape]
    ky, kx = np.meshgrid(*[2 * np.pi * f for f in frequencies(size)], indexing="ij")
    angle = rng.uniform(0, np.pi)
    along = (kx * np.cos(angle) + ky * np.sin(angle)) * stretch
    across = ky * np.cos(angle) - kx * np.sin(angle)
    amplitude = (along**2 + across**2 + length**-2.0) ** (-slope / 4)
    amplitude *= np.exp(-(kx**2 + ky**2) * blur**2 / 2)
    noise = np.fft.rfft2(rng.normal(size=size))
    field = np.fft.irfft2(noise * amplitude, size)[: shape[0], : shape[1]]
    return (field - field.mean()) / field.std()


def frequencies(size):
    return np.fft.fftfreq(size[0]), np.fft.rfftfreq(size[1])


def log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def random_amplitude(rng, shape):
    length = log_uniform(rng, 3, max(shape))
    pattern = gaussian_field(rng, shape, rng.uniform(2, 3.5), length, blur=0.8)
    return np.exp(rng.uniform(0.1, 0.7) * pattern)


def random_field(rng, shape):
    """Draw a field that is rough or smooth, noisy, uneven, skewed or has fronts."""
    side = max(shape)
    blur = rng.choice([0, 0, 0.5, 0.8, 1.5])
    stretch = 1 + rng.exponential(0.4)
    length = log_uniform(rng, 4, 8 * side)
    field = gaussian_field(rng, shape, rng.uniform(1.8, 4), length, blur, stretch)
    # Real fields are rougher in some places than in others. Their fine detail and
    # their sensor's noise often vary in other places than their larger patterns do.
    field *= random_amplitude(rng, shape)
    if rng.random() < 0.6:
        detail = gaussian_field(
            rng, shape, rng.uniform(0, 3), log_uniform(rng, 1, 5), blur
        )
        size = np.diff(field).std() / np.diff(detail).std() * log_uniform(rng, 0.3, 2)
        field += size * detail * random_amplitude(rng, shape)
    # Most also have a pattern as wide as the scene, such as a cooling to the north.
    if rng.random() < 0.7:
        field += rng.exponential(1.5) * gaussian_field(rng, shape, 4.5, side)
    field /= field.std()
    kind = rng.random()
    if kind < 0.15:
        return np.exp(rng.uniform(0.2, 0.7) * field.clip(max=4))
    if kind < 0.35:
        fronts = gaussian_field(rng, shape, rng.uniform(3, 4.5), side)
        return field + log_uniform(rng, 0.5, 5) * np.tanh(
            log_uniform(rng, 1, 20) * fronts
        )
    if kind < 0.45:
        return np.maximum(field - np.quantile(field, rng.uniform(0.1, 0.8)), 0)
    return field


def random_gaps(rng, shape):
    """Draw clouds, stripes, scattered gaps, or the gaps round a sparse sample."""
    kind = rng.random()
    if kind < 0.12:
        # An overcast scene, with a few clearings close to each other.
        height = gaussian_field(rng, shape, rng.uniform(3.3, 5), max(shape))
        return height < np.quantile(height, rng.uniform(0.85, 0.97))
    if kind < 0.65:
        length = log_uniform(rng, 2, max(shape))
        height = gaussian_field(rng, shape, rng.uniform(2.8, 5), length)
        return height < np.quantile(height, rng.uniform(0.15, 0.9))
    if kind < 0.75:
        rows, columns = np.indices(shape)
        period = rng.integers(6, min(shape[0] // 2, 40))
        return (rows + columns // 7) % period < period * rng.uniform(0.15, 0.6)
    if kind < 0.88:
        return rng.random(shape) < rng.uniform(0.1, 0.8)
    return rng.random(shape) > log_uniform(rng, max(0.003, 8 / np.prod(shape)), 0.1)


def random_case(seed):
    """Return a true field, and a sample that is NaN in gaps and infinite outside."""
    rng = np.random.default_rng(seed)
    side = log_uniform(rng, 20, 400)
    shape = tuple(int(side * rng.uniform(0.8, 1.25)) for _ in range(2))
    truth = random_field(rng, shape)
    kind = rng.random()
    if kind > 0.88:
        # What is left after subtracting other dates is mostly noise.
        noise = rng.normal(size=shape) * random_amplitude(rng, shape) ** 0.5
        truth = truth / truth.std() * rng.uniform(0, 1.5) + noise
    if kind < 0.2:
        # Analyses and model output are smooth throughout, even across their fronts.
        truth = gaussian_filter(truth, rng.uniform(0.7, 3))
    outside = np.zeros(shape, bool)
    if rng.random() < 0.4:
        height = gaussian_field(rng, shape, 4, side)
        outside = height > np.quantile(height, rng.uniform(0.6, 0.9))
        # Along a coast, shallow water and rivers add a pattern of their own.
        nearness = np.exp(
            (1 - distance_transform_edt(~outside)) / log_uniform(rng, 0.7, 6)
        )
        coastal = rng.normal() + gaussian_field(rng, shape, 3, 5)
        truth = truth + rng.exponential(0.6) * truth.std() * nearness * coastal
    gaps = random_gaps(rng, shape)
    sample = np.where(gaps, np.nan, truth)
    if rng.random() < 0.4 and 0.1 < np.mean(gaps) < 0.9:
        # Specks that show through a cloud are often spoiled by it.
        specks = uniform_filter(gaps.astype(float), 7) > 0.6
        patchy = np.exp(gaussian_field(rng, shape, 4, 10) - 1)
        size = np.abs(np.diff(truth)).mean() * log_uniform(rng, 0.5, 4)
        sample += specks * size * patchy * gaussian_field(rng, shape, 2, 2)
    return truth, np.where(outside, np.inf, sample).astype(np.float32)
