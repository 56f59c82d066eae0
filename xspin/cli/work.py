"""What the commands do: open the input, call a verb, write and sum up."""

from __future__ import annotations

import contextlib
import datetime
import shlex
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click
import dask
import dask.array
import numpy as np
import xarray as xr

from xspin.api import classify as classifying
from xspin.api import predict as predicting
from xspin.api import variogram as pairing
from xspin.api.dataset import add_results
from xspin.cli.compute import Computer
from xspin.cli.source import Source
from xspin.files import writing
from xspin.files.staging import Stage
from xspin.operations.jobs import FILLED, UNFILLED
from xspin.validation import validate as validating
from xspin.validation.scores import pooled_variogram
from xspin.version import __version__

_SCORES = (
    *("misclassification", "brier", "calibration_error", "histogram_error"),
    *("variogram_error", "rmse", "crps", "coverage", "seconds"),
)


def classify(**options: Any) -> None:
    _transform(classifying.classify, "uncertainty", options)


def fill(**options: Any) -> None:
    _transform(predicting.predict, "standard_error", options)


def variogram(**options: Any) -> None:
    with _reporting(options) as (source, computer, save):
        with computer.working():
            result = pairing.variogram(source.only, **options).compute()
        save(result.to_dataset())
    pairs = result["pairs"].sum(result.dims[:-2])
    columns = {"lag": result["lag"].values}
    for way, values, counts in zip(
        result["direction"].values, pooled_variogram(result), pairs.values, strict=True
    ):
        columns |= {f"along {way}": values, f"pairs along {way}": counts}
    _print_table(columns)


def validate(**options: Any) -> None:
    with _reporting(options) as (source, computer, save):
        if options.get("pattern", "random") not in ("random", "gaps"):
            options["pattern"] = source.mask("--pattern", options["pattern"])
        with computer.working(bar=False):
            result = validating.validate(source.only, **options).compute()
        save(result)
    means = {
        name: result[name].mean("repeat").values for name in _SCORES if name in result
    }
    _print_table({"model": result["model"].values} | means)


def _take(options: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: options.pop(name) for name in names if name in options}


def _transform(
    verb: Callable[..., xr.Dataset], spread: str, options: dict[str, Any]
) -> None:
    """Write the input with the results of ``verb``, and sum up its ``spread``."""
    start, output = time.perf_counter(), options.pop("output")
    computer = Computer(**_take(options, "workers", "scheduler", "threads"))
    stage = Stage(Path(output), **_take(options, "overwrite", "resume"))
    job = {key: options[key] for key in options if key != "inputs"}
    job |= {"verb": verb.__name__, "version": __version__}
    with stage.open(), Source(options) as source, computer.working():
        result = add_results(source.ds, source.names, verb, **options)
        maps = _write(_with_history(result, source.ds), source, stage, computer, job)
        lines = [_summary(name, spread, maps) for name in source.names]
    lines.append(f"Wrote {output} in {time.perf_counter() - start:.1f} s.")
    click.echo("\n".join(lines))


def _write(
    ds: xr.Dataset,
    source: Source,
    stage: Stage,
    computer: Computer,
    job: dict[str, Any],
) -> dict[Any, Any]:
    """Write the draft, and give its variables as they are read back."""
    if stage.format == "zarr":
        writing.write_zarr(ds, stage, computer.run, source.paths, job)
    elif stage.format == "netcdf":
        writing.write_netcdf(_brought_here(ds, stage, computer), stage)
    else:
        from xspin.files.geotiff import Raster

        raster = Raster(ds, source.names)
        raster.write(_brought_here(ds, stage, computer), stage.draft)
        bands = source.reopen(stage.draft)["band_data"].data
        return {name: bands[at.start : at.stop] for name, at in raster.bands.items()}
    return {name: v.data for name, v in source.reopen(stage.draft).variables.items()}


def _brought_here(ds: xr.Dataset, stage: Stage, computer: Computer) -> xr.Dataset:
    """Let any cluster do its part, for a format that only this process may write."""
    if computer.distributed:
        ds = writing.spill(ds, stage, computer.run)
        computer.leave_cluster()
    return ds


def _with_history(result: xr.Dataset, source: xr.Dataset) -> xr.Dataset:
    now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    line = f"{now}: xspin {shlex.join(sys.argv[1:])} (version {__version__})"
    before = [str(source.attrs["history"])] if source.attrs.get("history") else []
    return writing.plain(result).assign_attrs(history="\n".join([*before, line]))


def _summary(name: str, spread: str, maps: dict[Any, Any]) -> str:
    status, values = maps[f"{name}_status"], maps.get(f"{name}_{spread}")
    total = 0 if values is None else dask.array.nansum(values, dtype=float)
    filled, left, total = dask.compute(
        (status == FILLED).sum(), (status == UNFILLED).sum(), total
    )
    line = f"{name}: {filled:,} pixels filled, {left:,} left unfilled"
    if values is not None and filled:
        line += f", mean {spread.replace('_', ' ')} {total / filled:.3g}"
    return f"{line}."


@contextlib.contextmanager
def _reporting(
    options: dict[str, Any],
) -> Iterator[tuple[Source, Computer, Callable[[xr.Dataset], Any]]]:
    """The input and the computer, and a function that saves to any ``--output``."""
    computer = Computer(**_take(options, "workers", "scheduler", "threads"))
    output, overwrite = options.pop("output", None), options.pop("overwrite", False)
    stage = Stage(Path(output), overwrite) if output else None
    if stage and stage.format != "netcdf":
        raise ValueError(f"--output {output} must be a NetCDF file; end it in .nc")

    def save(ds: xr.Dataset) -> None:
        if stage:
            writing.write_netcdf(writing.plain(ds), stage)

    with stage.open() if stage else contextlib.nullcontext(), Source(options) as source:
        yield source, computer, save


def _print_table(columns: dict[str, Any]) -> None:
    cells = [[name, *map(_text, values)] for name, values in columns.items()]
    widths = [max(map(len, column)) for column in cells]
    for row in zip(*cells, strict=True):
        click.echo("  ".join(map(str.rjust, row, widths)))


def _text(value: Any) -> str:
    if not isinstance(value, np.floating):
        return str(value)
    return "-" if np.isnan(value) else f"{value:.4g}"
