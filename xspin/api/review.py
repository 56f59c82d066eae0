"""Review the input of a verb, and warn once of the slip that most likely spoils it."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np
import xarray as xr

from xspin.api.intent import Intent, Result
from xspin.grid import batch, slips
from xspin.grid.axes import find_dims
from xspin.grid.census import Census, Kind
from xspin.grid.directions import wrapping_directions
from xspin.grid.mask import align_mask, mask_or_carried
from xspin.grid.meridian import Verb, merging_repeated_columns
from xspin.grid.missing import Decoder, has_band_packing
from xspin.grid.nodata_guess import guess_nodata, undeclared_nodata
from xspin.grid.sampling import Extent, Sample, sample_positions
from xspin.grid.slips import Slip
from xspin.models.tile import Array, is_valid
from xspin.operations.status import FILLED
from xspin.warn import is_quiet, one_call, shared_with_call


def reviewed(result: Result, *, fills: bool = True) -> Callable[[Verb], Verb]:
    """Decorate a verb, so that it warns of slips and merges a repeated meridian.

    The arguments say what the verb does, as in :class:`Intent`.
    """

    def decorate(verb: Verb) -> Verb:
        signature, merging = inspect.signature(verb), merging_repeated_columns(verb)

        @functools.wraps(verb)
        def call(da: Any, *args: Any, **options: Any) -> Any:
            usable = isinstance(da, xr.DataArray) and da.size
            if is_quiet() or not usable or da.dtype.kind not in "biuf":
                return merging(da, *args, **options)
            arguments = signature.bind(da, *args, **options).arguments | options
            with one_call():
                review = _Review(da, Intent(result, fills, arguments))
                if review.mask is not None:
                    options["mask"] = review.mask.variable
                outcome = merging(review.da, *args, **options)
            # Only now, so that errors in the arguments come before any warning.
            review.watch_result(outcome)
            review.start_judging()
            return outcome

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
    intent = Intent(result, False, options | {"dims": (y, x), "mask": mask})
    _Review(sample, intent, partial=True).start_judging()


class _Review:
    """The samples of one call. They are judged as soon as they are complete.

    Attributes
    ----------
    da, mask
        The input, and the sample of the mask if there is one. The verb must work on
        these, since computing their blocks is what collects the samples.
    """

    def __init__(self, da: xr.DataArray, intent: Intent, partial: bool = False) -> None:
        """Start to sample. A ``partial`` array is only a part of the user's."""
        self._intent = intent
        self._partial = partial or batch.SLICE_NUMBERS in da.encoding
        self._warn = shared_with_call()
        self._judging = False
        self._census = Census()
        self._estimates: Sample | None = None
        self._thresholds: Array | None = None
        self._limits_left_all_open = False

        arguments = intent.arguments
        self._positions = sample_positions(da, *find_dims(da, arguments.get("dims")))
        self._decoder = Decoder.of(da, arguments.get("nodata"))
        mask = mask_or_carried(da, arguments.get("mask"))
        inside = None if mask is None else align_mask(da, mask)
        # A mask in memory is compared with each block as that passes. A lazy one is
        # compared at the end, for which both arrays are kept if they are small.
        lazy_mask = inside is not None and inside.chunks is not None
        self._mask_in_memory = None if lazy_mask else inside

        # A file's values are read into a shallow copy, or the input would cache them.
        variable = da.variable.copy(deep=False)
        variable.data = variable.data
        self._input = Sample(
            variable, self._positions, self._judge, self._count_block, keep=lazy_mask
        )
        self.da = da.copy(deep=False, data=self._input.variable.data)
        self.mask = None
        if inside is not None:
            self.mask = Sample(inside, self._positions, self._judge, keep=True)

    def watch_result(self, result: Any) -> None:
        """Note what the verb's result shows, and make lazy estimates give a sample."""
        upper = result.coords.get("class_upper")
        if upper is not None and upper.chunks is None:
            self._thresholds = upper.values[:-1]
        if self._intent.may_estimate_below_zero:
            estimate = result["estimate"] if isinstance(result, xr.Dataset) else result
            self._estimates = Sample(estimate.variable, self._positions, self._judge)
            estimate.variable.data = self._estimates.variable.data
        if self._intent.fills and self._intent.limits_reach and not self._partial:
            self._limits_left_all_open = (
                self._intent.reaches_no_gap
                if result.chunks
                else not self._has_filled_a_gap(result)
            )

    def start_judging(self) -> None:
        """Warn now of what is known, and of the rest when the samples are complete."""
        self._judging = True
        self._judge()

    def _judge(self) -> None:
        if self._judging and not self._warn.done:
            slip = next(filter(None, self._slips()), None)
            if slip:
                self._warn(*slip)

    def _slips(self) -> Iterator[Slip | None]:
        """What may be wrong, with causes before their effects."""
        intent, da = self._intent, self.da
        complete = self._input.complete and (self.mask is None or self.mask.complete)
        unmasked = self._decoded(self._input.values) if complete else None
        as_numbers = not intent.keeps_categories(da)
        # Thresholds show that the user knows the values, and means to merge them.
        may_mix_codes = as_numbers and not intent.has("thresholds")

        if intent.has_unused_window:
            yield slips.unused_window(intent.arguments["window"])
        if as_numbers:
            yield wrapping_directions(da, unmasked)
        if may_mix_codes:
            yield slips.declared_categories(da)
        # A stale valid range has its own warning, and explains all that follows.
        if unmasked is None or self._decoder.range_check.has_warned:
            return

        inside = np.broadcast_to(
            self.mask.values if self.mask else True, unmasked.shape
        )
        sample = np.where(inside, unmasked, np.nan)
        yield slips.reversed_mask(unmasked, inside)
        if not np.isfinite(sample).any():
            yield self._if_there_is_no("observation", slips.nothing_observed)
        code = guess_nodata(sample) if as_numbers else None
        if code is not None and not has_band_packing(da):
            yield undeclared_nodata(code)
        if may_mix_codes:
            yield slips.undeclared_categories(
                da, sample, intent.arguments.get("classes")
            )
        if intent.fills and not (np.isnan(sample) & inside).any():
            yield self._if_there_is_no("gap", slips.nothing_to_fill)
        if self._limits_left_all_open:
            yield slips.nothing_in_reach()
        if may_mix_codes and intent.bins_by_width:
            yield slips.one_large_class(sample, self._equal_widths(sample))
        if self._estimates and self._estimates.complete:
            yield slips.negative_estimates(sample, self._estimates.values)

    def _decoded(self, stored: Array) -> Array:
        values = self._decoder(stored)
        return np.where(is_valid(values), values, np.nan)

    def _has_filled_a_gap(self, result: xr.DataArray | xr.Dataset) -> bool:
        if isinstance(result, xr.Dataset):
            return bool((result["status"] == FILLED).any())
        gaps = self.da.variable.copy(data=np.isnan(self._decoded(self.da.values)))
        empty = result.attrs.get("unlabelled")
        given = result.notnull() if empty is None else result != empty
        return bool((given.variable & gaps).any())

    def _equal_widths(self, sample: Array) -> Array:
        """The call's thresholds, or while those are lazy the ones of the sample."""
        if self._thresholds is not None:
            return self._thresholds
        values = sample[np.isfinite(sample)].astype(float)
        # With a transform the classes are not equally wide in the sample's units.
        if not values.size or self._intent.has("transform"):
            return np.empty(0)
        edges = np.linspace(values.min(), values.max(), self._intent.class_count + 1)
        return edges[1:-1]

    def _count_block(self, block: Array, extent: Extent) -> None:
        """Add a block of a lazy input to the census. A lazy mask counts as all true."""
        if self._census.has_both:
            return
        inside: Any = True
        if self._mask_in_memory is not None:
            part = self._mask_in_memory.isel(extent, missing_dims="ignore")
            inside = part.set_dims(self.da.dims).values
        self._census.add(self._decoded(block), inside)

    def _if_there_is_no(self, kind: Kind, slip: Callable[[bool], Slip]) -> Slip | None:
        """The slip, if not only the sample but all inside the mask lacks that kind."""
        if self._partial:
            return None
        census, whole = self._census, self._input.whole
        mask = self.mask.whole if self.mask else xr.Variable((), True)
        if whole is not None and mask is not None:
            census = Census()
            census.add(self._decoded(whole.values), mask.set_dims(whole.dims).values)
        return None if kind in census.inside else slip(kind in census.anywhere)
