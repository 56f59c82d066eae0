"""The paper's pseudo-code as printed: accept any change that lowers the cost U."""

from __future__ import annotations

import numpy as np

from xspin.compiler.hashing import below, draw
from xspin.compiler.jit import kernel
from xspin.models.spins.lattice import CORE, GAP, RowLayout, position
from xspin.models.tile import Array

MAX_SWEEPS = 200
"""A safety net for sweeps that stop by themselves."""


def scattered_gaps(flags: Array, frame: RowLayout, key: int) -> Array:
    """The core's gaps in random order, so that noise piles up in no row."""
    sites = np.flatnonzero(flags & (GAP | CORE) == GAP | CORE)
    ranks: Array = draw(key, position(frame, sites))
    return sites[np.argsort(ranks, kind="stable")]


@kernel
def lower_cost(
    spins: Array,
    fixed: Array,
    flags: Array,
    sites: Array,
    frame: RowLayout,
    states: int,
    excess: float,
    key: int,
) -> tuple[int, int]:
    """At each site not fixed, propose another of the spins 1 to ``states``.

    Both branches of U are a square of the ``excess`` of unlike bonds over the
    sample's share, so U falls exactly when that excess shrinks. Returns the sweeps,
    and the unlike bonds gained.
    """
    gained = 0
    for sweep in range(1, MAX_SWEEPS + 1):
        changed = False
        for site in sites:
            if fixed[site]:
                continue
            old = spins[site]
            word = draw(draw(key, sweep), position(frame, site))
            new = (old + below(word, states - 1)) % states + 1
            change = 0
            for other in site - 1, site + 1, site - frame.stride, site + frame.stride:
                if flags[min(site, other)] & CORE:
                    change += int(spins[other] == old) - int(spins[other] == new)
            if abs(excess + change) < abs(excess):
                spins[site], changed = new, True
                excess, gained = excess + change, gained + change
        if not changed:
            break
    return sweep, gained
