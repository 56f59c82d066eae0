"""Review the input of a verb, and warn once of the slip that most likely spoils it."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, Literal, cast

import numpy as np
import xarray as xr

from xspin.grid import batch, slips
from xspin.grid.axes import find_dims
from xspin.grid.classes import DEFAULT_CLASSES
from xspin.grid.declared import with_plain_flags
from xspin.grid.directions import wrapping_directions
from xspin.grid.mask import align_mask, mask_or_carried
from xspin.grid.meridian import Verb, merging_repeated_columns
from xspin.grid.missing import Decoder, has_band_packing
from xspin.grid.nodata_guess import guess_nodata, undeclared_nodata
from xspin.grid.sampling import Extent, Sample, sample_positions
from xspin.grid.slips import Slip
from xspin.keywords import DEFAULT_WINDOW
from xspin.models.tile import Array, is_valid
from xspin.operations.status import FILLED
from xspin.warn import WarnOnce, is_quiet, quiet, sharing

Result = Literal["values", "classes"]
Pixel = Literal["gap", "observation"]


def reviewed(result: Result, *, fills: bool = True) -> Callable[[Verb], Verb]:
    """Decorate a verb, so that it warns of slips and merges a repeated meridian.

    Parameters
    ----------
    result
        Whether the verb gives values, or classes that its arguments name.
    fills
        Whether it is a slip if the array has no gap.
    """

    def decorate(verb: Verb) -> Verb:
        signature, merging = inspect.signature(verb), merging_repeated_columns(verb)

        @functools.wraps(verb)
        def call(da: Any, *args: Any, **options: Any) -> Any:
            usable = isinstance(da, xr.DataArray) and da.size
            if is_quiet() or not usable or da.dtype.kind not in "biuf":
                return merging(da, *args, **options)
            arguments = signature.bind(da, *args, **options).arguments | options
            review = _Review(da, arguments, result, fills)
            if review.mask is not None:
                options["mask"] = review.mask.variable
            # Errors in the arguments come before any warning.
            with sharing(review.warn):
                outcome = merging(review.da, *args, **options)
            return review.finish(outcome)

        return cast(Verb, call)

    return decorate


def review_now(da: xr.DataArray, result: Result, options: dict[str, Any]) -> None:
    """Read a sample of a lazy array in this process, and warn of any slip in it.

    This is for work that goes to a cluster, or is done in batches, so that no call of
    the verb sees all the blocks. ``options`` are the verb's keywords.
    """
    y, x = find_dims(da, options.get("dims"))
    positions = sample_positions(da, y, x)
    sample = da.isel(positions).compute(scheduler="threads")
    mask = mask_or_carried(da, options.get("mask"))
    if mask is not None:
        mask = align_mask(da, mask).isel(positions, missing_dims="ignore")
        mask = mask.compute(scheduler="threads")
    arguments = options | {"dims": (y, x), "mask": mask}
    _Review(sample, arguments, result, fills=False, partial=True).judge_input()


class _Review:
    """The samples of one call. They are judged as soon as they are complete.

    Attributes
    ----------
    da, mask
        The input, and the sample of the mask if there is one. The verb must work on
        these, since computing their blocks is what collects the samples.
    warn
        What gives the call's one warning.
    """

    def __init__(
        self,
        da: xr.DataArray,
        arguments: dict[str, Any],
        result: Result,
        fills: bool,
        partial: bool = False,
    ) -> None:
        """Start to sample. A ``partial`` array is only a part of the user's."""
        self._arguments, self._result, self._fills = arguments, result, fills
        self._partial = partial or batch.SLICE_NUMBERS in da.encoding
        self._filled_any = True
        self.warn, self._ready = WarnOnce(), False
        self._seen: set[tuple[Pixel, bool]] = set()
        self._estimates: Sample | None = None
        self._thresholds: Array | None = None
        self._positions = sample_positions(da, *find_dims(da, arguments.get("dims")))

        # A shallow copy, since reading a file's values would cache them in the input.
        self.da = da.copy(deep=False)
        self.da.data = self.da.data
        with quiet():  # The verb gives the warnings that come of decoding.
            self._decoder = Decoder.of(da, arguments.get("nodata"))
            mask = mask_or_carried(da, arguments.get("mask"))
            inside = None if mask is None else align_mask(da, mask)
        # A mask in memory can be compared with each block as that passes.
        self._known_mask = None if inside is None or inside.chunks else inside
        self._input = Sample(
            self.da.variable,
            self._positions,
            when_complete=self._judge,
            for_each_block=self._see,
            keep=inside is not None and self._known_mask is None,
        )
        self.da.data = self._input.variable.data
        self.mask = None
        if inside is not None:
            self.mask = Sample(inside, self._positions, self._judge, keep=True)

    def finish(self, result: Any) -> Any:
        """Judge what is known by now, and watch the verb's result for the rest."""
        upper = result.coords.get("class_upper")
        if upper is not None and upper.chunks is None:
            self._thresholds = upper.values[:-1]
        limited = self._arguments.get("bounds") or self._arguments.get("transform")
        if self._result == "values" and not limited:
            estimate = result["estimate"] if isinstance(result, xr.Dataset) else result
            self._estimates = Sample(estimate.variable, self._positions, self._judge)
            estimate.variable.data = self._estimates.variable.data
        if self._fills and not self._partial:
            self._filled_any = self._reaches_a_gap(result)
        self.judge_input()
        return result

    def judge_input(self) -> None:
        """Warn now of what is known, and of the rest when the samples are complete."""
        self._ready = True
        self._judge()

    def _reaches_a_gap(self, result: xr.DataArray | xr.Dataset) -> bool:
        """False if ``max_distance`` or ``max_gap`` is known to leave all gaps open."""
        limits = [self._arguments.get(name) for name in ("max_distance", "max_gap")]
        limits = [limit for limit in limits if limit is not None]
        if not limits:
            return True
        if result.chunks:
            # Only another slice can have an observation less than a pixel away.
            return min(limits) >= 1 or self._arguments.get("along") is not None
        if isinstance(result, xr.Dataset):
            return bool((result["status"] == FILLED).any())
        gaps = self.da.variable.copy(data=np.isnan(self._decoded(self.da.values)))
        empty = result.attrs.get("unlabelled")
        given = result.notnull() if empty is None else result != empty
        return bool((given.variable & gaps).any())

    def _judge(self) -> None:
        if not self._ready or self.warn.done:
            return
        with quiet():
            slip = next(filter(None, self._slips()), None)
        if slip:
            self.warn(*slip)

    def _slips(self) -> Iterator[Slip | None]:
        """What may be wrong, with causes before their effects."""
        complete = self._input.complete and (self.mask is None or self.mask.complete)
        everywhere = self._decoded(self._input.values) if complete else None
        window = self._arguments.get("window", DEFAULT_WINDOW)
        if self._arguments.get("along") is None and window != DEFAULT_WINDOW:
            yield slips.unused_window(window)
        numeric = not self._wants_categories()
        if numeric:
            yield wrapping_directions(self.da, everywhere)
        unnamed = numeric and self._arguments.get("thresholds") is None
        if unnamed:
            yield slips.declared_categories(self.da)
        # A stale valid range has its own warning, and explains all that follows.
        if everywhere is None or self._decoder.range_check.has_warned:
            return

        inside = np.broadcast_to(
            self.mask.values if self.mask else True, everywhere.shape
        )
        sample = np.where(inside, everywhere, np.nan)
        yield slips.reversed_mask(everywhere, inside)
        if not np.isfinite(sample).any():
            yield self._if_none("observation", slips.nothing_observed)
        code = guess_nodata(sample) if numeric else None
        if code is not None and not has_band_packing(self.da):
            yield undeclared_nodata(code)
        if unnamed:
            yield slips.undeclared_categories(self.da, sample)
        if self._fills and not (np.isnan(sample) & inside).any():
            yield self._if_none("gap", slips.nothing_to_fill)
        if not self._filled_any:
            yield slips.nothing_in_reach()
        if unnamed and self._bins_by_width():
            yield slips.one_large_class(sample, self._equal_widths(sample))
        if self._estimates and self._estimates.complete:
            yield slips.negative_estimates(sample, self._estimates.values)

    def _wants_categories(self) -> bool:
        if self._result == "values":
            return False
        if self._arguments.get("categories") is not None:
            return True
        named = any(
            self._arguments.get(name) is not None for name in ("classes", "thresholds")
        )
        return not named and "flag_values" in with_plain_flags(self.da).attrs

    def _bins_by_width(self) -> bool:
        binning = self._arguments.get("binning", "width")
        return self._result == "classes" and binning == "width"

    def _equal_widths(self, sample: Array) -> Array:
        """The call's thresholds, or while those are lazy the ones of the sample."""
        if self._thresholds is not None:
            return self._thresholds
        values = sample[np.isfinite(sample)].astype(float)
        count = self._arguments.get("classes") or DEFAULT_CLASSES
        # With a transform the classes are not equally wide in the sample's units.
        if not values.size or self._arguments.get("transform"):
            return np.empty(0)
        return np.linspace(values.min(), values.max(), int(count) + 1)[1:-1]

    def _decoded(self, stored: Array) -> Array:
        with quiet():
            values = self._decoder(stored)
        return np.where(is_valid(values), values, np.nan)

    def _see(self, block: Array, extent: Extent) -> None:
        """Note which kinds of pixel a block has, and whether inside the mask."""
        if {("gap", True), ("observation", True)} <= self._seen:
            return
        inside: Any = True
        if self._known_mask is not None:
            part = self._known_mask.isel(extent, missing_dims="ignore")
            inside = part.set_dims(self.da.dims).values
        self._note(block, inside)

    def _note(self, stored: Array, inside: Any) -> None:
        gaps = np.isnan(self._decoded(stored))
        kinds: dict[Pixel, Array] = {"gap": gaps, "observation": ~gaps}
        for kind, found in kinds.items():
            if (found & inside).any():
                self._seen.add((kind, True))
            elif found.any():
                self._seen.add((kind, False))

    def _if_none(self, kind: Pixel, slip: Callable[[bool], Slip]) -> Slip | None:
        """The slip, if the whole array has no pixel of a kind inside the mask."""
        if self._partial:
            return None
        whole = self._input.whole
        mask = self.mask.whole if self.mask else xr.Variable((), True)
        # Of a large lazy array with a lazy mask, all pixels count as inside.
        if whole is not None and mask is not None:
            self._seen = set()
            self._note(whole.values, mask.set_dims(whole.dims).values)
        if (kind, True) in self._seen:
            return None
        return slip((kind, False) in self._seen)
