"""A command's input: its files as one lazy Dataset, and the arrays that flags name."""

from __future__ import annotations

import posixpath
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xspin.cli.condition import Condition
from xspin.files import rasters, reading
from xspin.files.joining import Series, stored_alike
from xspin.grid.axes import find_dims
from xspin.grid.georeference import mapping_names
from xspin.grid.mask import align_mask
from xspin.grid.sampling import AUXILIARY_BANDS


@dataclass(frozen=True)
class InputFile:
    """One of the inputs, as stored, and where its slices lie among the joined ones."""

    path: Path
    stored: xr.Dataset
    positions: list[int] | int | None


class Source:
    """The input of a command. Use it as a context, which closes its files.

    Attributes
    ----------
    ds
        What the verbs are given. The variables to be filled are decoded if their
        attributes alone do not tell their values and gaps.
    unconditional
        ``ds`` as it is before ``--where`` makes gaps in it.
    stored
        The same Dataset with those variables as the files store them.
    names
        The variables to be filled.
    files, time_dim
        The inputs, and the dimension along which several were joined.
    paths
        Every file that was opened, masks and covariates included.
    nodata
        The value of ``--nodata``.
    """

    def __init__(self, options: dict[str, Any]) -> None:
        """Open what the ``options`` name, and leave those that the library takes."""
        self.paths: list[Path] = []
        self.nodata: float | None = options.get("nodata")
        self.time_dim: Hashable | None = None
        self._dims = options.get("dims")
        self._opened: list[xr.Dataset] = []
        try:
            with warnings.catch_warnings():
                # Such variables are only copied, which xarray does well.
                warnings.filterwarnings("ignore", "Duplicate dimension names")
                self._read(options)
        except BaseException:
            self.__exit__()
            raise

    def __enter__(self) -> Source:
        return self

    def __exit__(self, *_: object) -> None:
        for ds in self._opened:
            ds.close()

    @property
    def only(self) -> xr.DataArray:
        """The variable of a command that takes just one."""
        if len(self.names) > 1:
            raise ValueError(f"--var names {self.names}, but this command takes one")
        return self.ds[self.names[0]]

    def mask(self, flag: str, text: str) -> xr.DataArray:
        """The decoded array that a flag names.

        That is a variable or a named band of the input, the only grid of a file, or
        ``FILE:VARIABLE``.
        """
        if (found := _variable(self.unconditional, text)) is not None:
            return found
        path, name = _split(text)
        if path is None:
            short = posixpath.basename(text)  # A path within the input's groups.
            if short in self.files[0].stored.encoding.get("borrowed", ()):
                return self.mask(flag, short)
            raise ValueError(
                f"{flag} {text} is neither a file nor one of the variables "
                f"{[*self.ds.data_vars, *_band_names(self.ds)]}"
            )
        group, name = posixpath.split(name)
        ds = reading.chunked(self._open(path, group), self._chunks)
        grids = reading.grids(ds)
        found = _variable(ds, name or (grids[0] if len(grids) == 1 else ""))
        if found is None:
            raise ValueError(
                f"{flag} {text} must name one of {[*grids, *_band_names(ds)]}, as in "
                f"{path}:NAME"
            )
        return self._on_own_dims(found)

    def _on_own_dims(self, other: xr.DataArray) -> xr.DataArray:
        """Call the dimensions of another file's grid as the input does.

        A GeoTIFF has y and x where NetCDF has lat and lon. Both need coordinates, by
        which the verbs then check that it is the same grid.
        """
        if other.ndim < 2:
            return other
        ours, theirs = find_dims(self.ds[self.names[0]], self._dims), find_dims(other)
        placed = set(ours) <= set(self.ds.coords) and set(theirs) <= set(other.coords)
        if (
            placed
            and not set(ours) & set(other.coords)
            and not set(theirs) & set(self.ds.dims)
        ):
            return other.rename(dict(zip(theirs, ours, strict=True)))
        return other

    def _read(self, options: dict[str, Any]) -> None:
        conditions = [Condition.parse(text) for text in options.pop("where", ())]
        covariates = options.pop("covariate", ())
        helpers = [options.get("mask"), options.get("pattern"), *covariates]
        helpers = [text for text in helpers if text] + [one.name for one in conditions]
        paths, group = reading.expand(options.pop("inputs")), options.pop("group", None)

        given = options.pop("var", ())
        parts = [self._open(path, group, [*helpers, *given]) for path in paths]
        besides = [posixpath.basename(text) for text in helpers]
        self.names = reading.choose(parts[0], given, besides)
        self._fit_chunks(parts[0], options)
        parts = [reading.chunked(part, self._chunks) for part in parts]
        if self._combine(parts, paths, options, bool(conditions)):
            # Decoded values may equal it by chance.
            options.pop("nodata", None)

        self.unconditional = self.ds
        for condition in conditions:
            self._apply(condition)
        if "mask" in options:
            options["mask"] = self.mask("--mask", options["mask"])
        if options.get("along") == "band":
            self._mask_auxiliary_bands(options)
        if covariates:
            options["covariates"] = [
                self.mask("--covariate", one) for one in covariates
            ]

    def _mask_auxiliary_bands(self, options: dict[str, Any]) -> None:
        """Keep an alpha or quality band from informing the others.

        It has other values in their gaps than anywhere else, and would mislead them.
        """
        da = self.ds[self.names[0]]
        if AUXILIARY_BANDS in da.encoding:
            measured = xr.Variable(
                "band", ~np.isin(da["band"], da.encoding[AUXILIARY_BANDS])
            )
            if "mask" in options:
                measured = measured & align_mask(da, options["mask"], "--mask")
            options["mask"] = xr.DataArray(measured)

    def _fit_chunks(self, ds: xr.Dataset, options: dict[str, Any]) -> None:
        da = ds[self.names[0]]
        self._chunks = reading.good_chunks(
            da, options.get("dims"), options.get("along")
        )

    def _combine(
        self,
        parts: list[xr.Dataset],
        paths: list[Path],
        options: dict[str, Any],
        conditional: bool,
    ) -> bool:
        """Set ``stored``, ``ds`` and ``files``, and tell whether ``ds`` is decoded."""
        self.stored, positions, series = parts[0], [None], None
        if len(parts) > 1:
            series = Series(parts, paths, self.names, options.get("dims"))
            self.time_dim, positions = series.dim, series.positions
            self.stored = series.joined(self.nodata)
            self._fit_chunks(self.stored, options)  # Small slices now share chunks.
            self.stored = reading.chunked(self.stored, self._chunks)
        self.files = list(map(InputFile, paths, parts, positions))

        self.ds = self.stored.copy()
        decoding = conditional or any(
            any(rasters.needs_decoding(part, name) for part in parts)
            or not stored_alike([part[name] for part in parts])
            for name in self.names
        )
        for name in self.names if decoding else ():
            values = [rasters.decoded(part, name, self.nodata) for part in parts]
            self.ds[name] = series.concat(values) if series else values[0].variable
        self.ds = reading.chunked(self.ds, self._chunks)
        return decoding

    def _apply(self, condition: Condition) -> None:
        """Make gaps of the pixels that fail a condition."""
        holds = condition.holds(self.mask("--where", condition.name))
        self.ds = self.ds.copy()
        for name in self.names:
            da = self.ds[name]
            kept = align_mask(da, holds, f"--where {condition.name}")
            if name == rasters.BANDS and condition.name in _band_names(self.ds):
                # The band that holds the quality is not itself of bad quality.
                is_quality = _is_band(self.ds, condition.name)
                kept = kept | xr.Variable("band", is_quality)
                auxiliary = [
                    *da.encoding.get(AUXILIARY_BANDS, ()),
                    *da["band"].values[is_quality],
                ]
                da.encoding = da.encoding | {AUXILIARY_BANDS: auxiliary}
            self.ds[name] = da.variable.copy(data=da.variable.where(kept).data)

    def _open(
        self, path: Path, group: str | None, wanted: Sequence[str] = ()
    ) -> xr.Dataset:
        self._opened.append(reading.open_one(path, group, wanted))
        self.paths.append(path)
        return self._opened[-1]


def _split(text: str) -> tuple[Path | None, str]:
    """The file, if it exists, and the variable in ``FILE`` or ``FILE:VARIABLE``."""
    if Path(text).exists():
        return Path(text), ""
    path, _, name = text.rpartition(":")
    return (Path(path) if path and Path(path).exists() else None), name


def _variable(ds: xr.Dataset, name: str) -> xr.DataArray | None:
    """The variable or band of that name, if any, decoded and with its CRS."""
    is_band = name not in ds.variables and name in _band_names(ds)
    key = rasters.BANDS if is_band else name
    if key not in ds.variables:
        return None
    ds = ds.set_coords([one for one in mapping_names(ds[key]) if one in ds.variables])
    if ds[key].dtype.kind not in "iuf":
        return ds[key]
    values = rasters.decoded(ds, key, None)
    if is_band:
        values = values.isel(band=int(_is_band(ds, name).argmax()), drop=True)
        values = values.rename(name).assign_attrs(long_name=name)
    return values


def _band_names(ds: xr.Dataset) -> list[str]:
    """The descriptions of a raster's bands, or ``band1`` and so on if it has none."""
    if rasters.BANDS not in ds or "band" not in ds[rasters.BANDS].dims:
        return []
    count, given = (
        ds.sizes["band"],
        np.ravel(ds[rasters.BANDS].attrs.get("long_name", "")),
    )
    described = given.tolist() if len(given) == count else [None] * count
    return [str(name or f"band{index + 1}") for index, name in enumerate(described)]


def _is_band(ds: xr.Dataset, name: str) -> Any:
    return np.array(_band_names(ds)) == name
