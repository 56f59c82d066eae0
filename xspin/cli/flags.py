"""The flags that commands share. One that is not given takes the library's default."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Callable[..., None]], Callable[..., None]]


class Listed(click.ParamType):
    """Items with commas between them, or else one of some ``words``."""

    name = "list"

    def __init__(self, item: Callable[[str], Any], *words: str) -> None:
        self._item, self._words = item, words

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        if value in self._words or not isinstance(value, str):
            return value
        try:
            return [self._item(part.strip()) for part in value.split(",")]
        except ValueError:
            self.fail(f"{value!r} is no list of numbers, such as 1,2,3", param, ctx)


def _bound(text: str) -> float | None:
    return None if text.lower() in ("", "none") else float(text)


def flag(name: str, kind: Any, text: str, metavar: str | None = None) -> Decorator:
    if kind is bool:
        return click.option(name, is_flag=True, default=None, help=text)
    return click.option(name, type=kind, help=text, metavar=metavar)


def flags(*options: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


source = flags(
    click.argument("inputs", metavar="IN...", nargs=-1, required=True),
    click.option(
        "--var",
        multiple=True,
        metavar="NAME",
        help="The variable, if there are several.",
    ),
    flag("--group", str, "The group of a NetCDF file or Zarr store.", "NAME"),
    flag(
        "--mask",
        str,
        "A variable of IN, a FILE or FILE:VARIABLE; true where the field exists.",
        "MASK",
    ),
    flag("--dims", Listed(str), "The spatial dimensions.", "Y,X"),
    flag("--periodic/--no-periodic", bool, "Whether x wraps. [on a global grid]"),
    flag("--nodata", float, "A value that marks gaps without being declared."),
)

target = flags(
    click.argument("output", metavar="OUT"),
    flag("--overwrite", bool, "Replace OUT, once the new one is complete."),
    flag("--resume", bool, "Go on with an interrupted run to Zarr."),
)

report = flags(
    flag("--output", str, "Also write the whole result to this file.", "OUT"),
    flag("--overwrite", bool, "Replace that file."),
)

cluster = flags(
    flag("--workers", click.IntRange(1), "Start so many worker processes here.", "N"),
    flag("--scheduler", str, "Join a running Dask cluster.", "ADDRESS"),
    flag(
        "--threads",
        click.IntRange(1),
        "Threads, here or in each worker. [all cores; 1]",
        "N",
    ),
)

categories = flag(
    "--categories", Listed(int, "auto"), "Unordered codes, or auto.", "CODES"
)

max_lag = flag("--max-lag", int, "The longest lag of the variograms. [16]")

limits = flags(
    flag("--max-distance", float, "Leave gaps farther from data, in pixels."),
    flag("--bounds", Listed(_bound), "Limits of values, such as 0,none.", "LOW,HIGH"),
    flag("--members", int, "The size of the ensemble. [16]"),
    flag("--seed", int, "The same seed gives the same bits. [0]"),
)

classes = flags(
    flag("--classes", int, "The number of classes. [8]"),
    flag("--binning", str, "width or quantile. [width]"),
    flag("--thresholds", Listed(float), "Inner thresholds instead.", "T1,T2,..."),
    categories,
    flag("--dynamics", str, "greedy, cost or thermal. [thermal in an ensemble]"),
    flag("--max-stencil", int, "The largest stencil's side. [7]"),
    flag(
        "--multiscale/--no-multiscale", bool, "Let coarse scales inform wide gaps. [on]"
    ),
    max_lag,
)
