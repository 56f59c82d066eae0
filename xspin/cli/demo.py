"""``xspin demo``: the main job on a real field that needs no download."""

from __future__ import annotations

import time
from pathlib import Path

import click
import matplotlib as mpl

from xspin.api.classify import classify
from xspin.api.discretize import discretize
from xspin.files import netcdf
from xspin.files.staging import StagingArea
from xspin.operations.status import FILLED
from xspin.tutorial import clouded_terrain, terrain


def demo(folder: str) -> None:
    mpl.use("agg")
    from xspin.plot import plot

    Path(folder).mkdir(parents=True, exist_ok=True)
    data, picture = (Path(folder) / f"xspin-demo.{suffix}" for suffix in ("nc", "png"))
    stage, field = StagingArea(data, overwrite=True), terrain()
    sample = clouded_terrain().chunk(200)
    click.echo("Classifying clouded terrain. A first run also compiles, for a while.")
    with stage.open():
        start = time.perf_counter()
        result = classify(sample, 8).compute()
        seconds = time.perf_counter() - start
        netcdf.save(result, stage.files[0].draft)
    truth = discretize(field, thresholds=result["class_upper"].values[:-1])
    filled = result["status"] == FILLED
    wrong = (result["label"] != truth).where(filled).mean().item()
    expected = result["uncertainty"].where(filled).mean().item()
    plot(result).savefig(picture, dpi=110)
    click.echo(
        f"Filled {int(filled.sum()):,} of {field.size:,} pixels in {seconds:.1f} s."
    )
    click.echo(
        f"Error against the truth: {wrong:.1%} misclassified ({expected:.1%} expected)."
    )
    click.echo(f"Wrote {data} and {picture}.")
