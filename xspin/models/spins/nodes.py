"""Categories that are observed on a regular grid of nodes, as after ``refine``.

Such a sample defeats the usual start. Pixels midway between two nodes are exact
ties, which a draw for each pixel turns into saw teeth, and the bonds shrink a thin
line to beads round its nodes. So the nodes act as an external field instead: the
probability of a category is its share among the nodes nearby, with bilinear weights.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from xspin.models.spins.external import FieldPlan
from xspin.models.spins.lattice import GAP, LATTICE_HALO, WIDE, Lattice
from xspin.models.spins.wide import category_interpolator
from xspin.models.survey import Survey
from xspin.models.tile import HALO, Array, Slice, is_observed

if TYPE_CHECKING:
    from xspin.models.spins.model import SpinModel

_MAX_SPACING = HALO - LATTICE_HALO
"""Beyond this, the nodes round a pixel might lie outside the tile's halo."""

_MIN_NODES = 9
"""Fewer observations might lie on a grid by chance."""

_CONTEXT_NODES, _CONTEXT_WEIGHT = 3, 0.45
"""The nodes up to so far away get this part of the say. Four nodes that agree are not
proof, and the context decides most ties. Much more would break thin lines."""

_MIN_WEIGHT = 0.25
"""Where missing nodes leave less weight than this, the pyramid makes up the rest."""


def node_spacing(survey: Survey) -> tuple[int, int] | None:
    """The rows and columns between nodes, or None if the sample is no such grid."""
    first = is_observed(survey.sample_patches[0].data)
    if (first[1:] & first[:-1]).any() and (first[:, 1:] & first[:, :-1]).any():
        return None
    places = np.concatenate(
        [
            np.argwhere(is_observed(patch.data)) + patch.rank[1:]
            for patch in survey.sample_patches
        ]
    )
    rows, columns = np.gcd.reduce(places - places[0]).clip(1).tolist()
    if len(places) < _MIN_NODES or not 1 < max(rows, columns) <= _MAX_SPACING:
        return None
    return rows, columns


class NodesPlan(FieldPlan):
    """The plan of a slice whose observations lie ``spacing`` apart."""

    def __init__(
        self, model: SpinModel, survey: Survey, slice: Slice, spacing: tuple[int, int]
    ) -> None:
        super().__init__(model, survey, slice)
        self._spacing = spacing
        self._interpolator = category_interpolator(survey, slice)

    def probabilities(self, lattice: Lattice, gaps: Array) -> Array:
        # The field alone then votes, so that equal shares are decided alike all along.
        lattice.flags |= (lattice.flags & GAP) * np.uint8(WIDE)
        channels = self._interpolator.channels
        weights = np.zeros((self.settings.classes, np.count_nonzero(gaps)), np.float32)
        context_nodes = min(_CONTEXT_NODES, _MAX_SPACING // max(self._spacing))
        for channel in channels:
            near = self._tent_share(lattice, channel + 1, 1)[gaps]
            context = self._tent_share(lattice, channel + 1, context_nodes)[gaps]
            weights[channel] = near + _CONTEXT_WEIGHT * (context - near)
        lacking = np.maximum(_MIN_WEIGHT - weights.sum(axis=0), 0)
        if lacking.any():
            shares = self._interpolator(lattice.tile, lattice.box)[:, gaps]
            weights[channels] += lacking * shares.clip(0, 1)
        return self.as_votes(weights, gaps)

    def _tent_share(self, lattice: Lattice, label: int, nodes: int) -> Array:
        """A label's share under weights that fall to 0 at so many ``nodes`` away."""
        from scipy.ndimage import convolve1d  # slow to import, and seldom needed

        reaches = [spacing * nodes for spacing in self._spacing]
        box = lattice.tile.around(LATTICE_HALO + max(reaches))
        # Sums of integers are exact, so that a tie is one in every row.
        sums = (lattice.tile.read(box) == label).astype(np.int32)
        for axis, reach in enumerate(reaches):
            tent = reach - np.abs(np.arange(1 - reach, reach))
            sums = convolve1d(sums, tent, axis, mode="constant")
        whole = np.prod(reaches) * nodes * nodes
        return np.asarray(sums[lattice.box.within(box)] / whole)
