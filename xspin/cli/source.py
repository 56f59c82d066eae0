"""A command's input: its files as one lazy Dataset, and the masks that it names."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from xspin.files import reading


class Source:
    """A context that closes its files. ``paths`` lists all that it has opened."""

    def __init__(self, options: dict[str, Any]) -> None:
        """Open what the ``options`` name, and leave those that the library takes."""
        self.paths: list[Path] = []
        self._opened: list[xr.Dataset] = []
        paths, group = reading.expand(options.pop("inputs")), options.pop("group", None)
        self._times = len(paths) > 1
        parts = [self._open(path, group) for path in paths]
        self.names = reading.choose(
            parts[0], options.pop("var", ()), options.get("mask")
        )
        self._chunks = reading.good_chunks(parts[0][self.names[0]], options.get("dims"))
        parts = [reading.chunked(part, self._chunks) for part in parts]
        self.ds = parts[0]
        if len(parts) > 1:
            self.ds = reading.chunked(reading.join(parts, self.names), self._chunks)
        if "mask" in options:
            options["mask"] = self.mask("--mask", options["mask"])

    def __enter__(self) -> Source:
        return self

    def __exit__(self, *_: object) -> None:
        for ds in self._opened:
            ds.close()

    @property
    def only(self) -> xr.DataArray:
        if len(self.names) > 1:
            raise ValueError(f"--var names {self.names}, but this command takes one")
        return self.ds[self.names[0]]

    def mask(self, flag: str, text: str) -> xr.DataArray:
        """A variable of the input, the only grid of a file, or ``FILE:VARIABLE``."""
        if text in self.ds.variables:
            return self.ds[text]
        path, name = (text, "") if Path(text).exists() else text.rpartition(":")[::2]
        if not (path and Path(path).exists()):
            raise ValueError(
                f"{flag} {text} is neither a file nor one of the variables "
                f"{list(self.ds.data_vars)}"
            )
        ds = self._open(Path(path), None)
        grids: Sequence[Hashable] = [key for key in ds.data_vars if ds[key].ndim >= 2]
        if name not in ds.data_vars and (name or len(grids) != 1):
            raise ValueError(
                f"{flag} {text} must name one of {grids}, as in {path}:NAME"
            )
        return reading.chunked(ds, self._chunks)[name or grids[0]]

    def reopen(self, output: Path) -> xr.Dataset:
        """Read back what was written."""
        return reading.chunked(self._open(output, None), self._chunks | {"band": 1})

    def _open(self, path: Path, group: str | None) -> xr.Dataset:
        self._opened.append(reading.open_one(path, group, self._times))
        self.paths.append(path)
        return self._opened[-1]
