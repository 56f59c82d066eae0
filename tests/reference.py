"""The algorithms read plainly, pixel by pixel. Only the random numbers are shared."""

from collections import Counter
from itertools import product

import numpy as np
import scipy.sparse

from xspin.compiler.hashing import draw as hashed

SIDES = (0, -1), (0, 1), (-1, 0), (1, 0)


def draw(key, counter):
    return int(hashed(np.array([key]), np.array([counter]))[0])


def beside(field, y, x):
    """The four neighbours, with 0 for one beyond the edge."""
    height, width = field.shape
    places = [(y + down, x + right) for down, right in SIDES]
    return [
        int(field[p]) if 0 <= p[0] < height and 0 <= p[1] < width else 0 for p in places
    ]


def square(field, y, x, radius):
    return field[
        max(y - radius, 0) : y + radius + 1, max(x - radius, 0) : x + radius + 1
    ]


def bonds(field):
    """The unlike bonds between spins that are not 0, and all of them."""
    pairs = [(field[1:], field[:-1]), (field[:, 1:], field[:, :-1])]
    paired = [(a != 0) & (b != 0) for a, b in pairs]
    unlike = sum(
        int((both & (a != b)).sum()) for both, (a, b) in zip(paired, pairs, strict=True)
    )
    return unlike, sum(int(both.sum()) for both in paired)


def checkerboard(free):
    return sorted(map(tuple, np.argwhere(free)), key=lambda site: sum(site) % 2)


def ising(sample, classes, radius, key):
    """The sequential scheme with greedy sweeps; gives labels and sweeps per level."""
    labels, sweeps, width = sample.astype(int), [], sample.shape[1]
    for level in range(1, classes):
        known = np.where(labels == 0, 0, np.where(labels > level, 1, -1))
        spins, sites = known.copy(), checkerboard(known == 0)
        for y, x in sites:
            votes = [square(known, y, x, r).sum() for r in range(1, radius + 1)]
            lot = 2 * (draw(draw(key, level), y * width + x) & 1) - 1
            spins[y, x] = next((np.sign(vote) for vote in votes if vote), lot)
        wanted, among = bonds(known)
        sweeps.append(0)
        while bonds(spins)[0] * among > bonds(spins)[1] * wanted:
            sweeps[-1] += 1
            before = spins.copy()
            for y, x in sites:
                spins[y, x] = np.sign(sum(beside(spins, y, x))) or spins[y, x]
            if (spins == before).all():
                break
        labels[(labels == 0) & (spins < 0)] = level
    return np.where(labels == 0, classes, labels), sweeps


def potts(sample, classes, radius, keys):
    """The simultaneous scheme; ``keys(0)`` starts it and ``keys(n)`` is sweep n's."""
    labels, width = sample.astype(int), sample.shape[1]
    sites = checkerboard(sample == 0)
    for y, x in sites:
        for reach in range(1, radius + 1):
            near = square(sample, y, x, reach)
            counts = Counter(near[near > 0].tolist())
            rivals = [c for c in counts if counts[c] == max(counts.values())]
            if len(rivals) == 1:
                break
        word = draw(keys(0), y * width + x)
        anything = 1 + ((word & 0xFFFFFFFF) * classes >> 32)
        labels[y, x] = max(
            rivals, key=lambda c, w=word: draw(w, c) & 0xFFFFFFFF, default=anything
        )
    for sweep in range(1, 999):
        before = labels.copy()
        for y, x in sites:
            near, first = beside(labels, y, x), draw(keys(sweep), y * width + x)
            offers = [labels[y, x], *(near[(first + turn) % 4] for turn in range(4))]
            labels[y, x] = max(filter(None, offers), key=near.count)
        if (labels == before).all():
            return labels, sweep
    raise AssertionError("Potts never settled")


def cost(spins, sample):
    """The paper's U for Ising spins, with its branch for a sample energy of 0."""
    energy, wanted = (1 - 2 * np.divide(*bonds(field)) for field in (spins, sample))
    return energy**2 if wanted == 0 else (1 - energy / wanted) ** 2


def variogram(field, lags, ordered=True, periodic=False):
    """Values and pair counts as (direction, lag); NaN is missing."""
    values, counts = np.full((2, lags), np.nan), np.zeros((2, lags), int)
    for axis, lag in product(range(2), range(1, lags + 1)):
        lines = np.moveaxis(field.astype(float), axis, 0)
        steps = lines[lag:] - lines[: max(len(lines) - lag, 0)]
        if periodic and axis and lag < len(lines):
            steps = np.roll(lines, lag, 0) - lines
        steps = steps[np.isfinite(steps)]
        if steps.size:
            values[axis, lag - 1] = np.mean(steps**2 if ordered else steps != 0) / 2
            counts[axis, lag - 1] = steps.size
    return values, counts


def precision(inside, j, kappa):
    """The matrix ``L + κL²``. A diagonal bond needs water at one of its corners."""
    number = np.arange(inside.size).reshape(inside.shape)
    water = set(map(tuple, np.argwhere(inside)))
    links = scipy.sparse.lil_array((inside.size, inside.size))
    for (y, x), (weight, (down, right)) in product(
        water, list(zip(j, [(0, 1), (1, 0), (1, 1), (1, -1)], strict=True))
    ):
        corners = {(y + down, x), (y, x + right)}
        if (y + down, x + right) in water and corners & water:
            links[number[y, x], number[y + down, x + right]] = weight
    links = (links + links.T).tocsr()
    laplacian = scipy.sparse.diags_array(links.sum(axis=1)) - links
    return (laplacian + kappa * laplacian @ laplacian).tocsr()


def seam_ratio(field, at):
    """The mean step into column ``at``, over that into the eight columns around."""
    steps = np.abs(np.diff(np.roll(field.astype(float), 5 - at, 1)[:, :10])).mean(
        axis=0
    )
    return steps[4] / np.delete(steps, 4).mean()
