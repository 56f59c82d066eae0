"""Record the interface of the installed xspin, and write small results with it.

The files in this folder came from running this script with release 0.1.0 (commit
63a8720). tests/test_release.py holds later versions to them, so do not run it again
with a later version.
"""

import inspect
import json
import tarfile
import tempfile
from pathlib import Path

import click
import numpy as np
import xarray as xr

import xspin
import xspin.plot
from xspin.cli import main

HERE = Path(__file__).parent
VERBS = "classify discretize fill predict refine simulate validate variogram".split()  # noqa: SIM905


def field():
    """Two small synthetic slices with a gap each."""
    y, x = np.mgrid[:10, :12]
    values = np.stack([np.sin(x / 3) + y / 5, np.cos(y / 3) + x / 6]).astype("f4")
    values[0, 3:6, 4:7] = values[1, 5:8, 2:5] = np.nan
    coords = {"time": [0, 1], "lat": 50.0 - y[:, 0], "lon": 1.0 * x[0]}
    return xr.DataArray(values, coords, name="v", attrs={"units": "K"})


CALLS = {
    "classify": lambda da: da.spin.classify(3, probabilities=True, max_lag=2),
    "classify_once": lambda da: da.spin.classify(3, members=1),
    "classify_soft": lambda da: da.spin.classify(3, model="soft"),
    "classify_knn": lambda da: da.spin.classify(3, model="knn"),
    "categories": lambda da: da[0].round().spin.classify(categories="auto", max_lag=2),
    "discretize": lambda da: da.spin.discretize(3),
    "fill": lambda da: da.spin.fill(),
    "predict": lambda da: da.spin.predict(),
    "predict_doubles": lambda da: da.astype("f8").spin.predict(),
    "refine": lambda da: da.spin.refine(2),
    "simulate": lambda da: da.spin.simulate(3, members=2),
    "simulate_soft": lambda da: da.spin.simulate(model="soft", members=2),
    "validate": lambda da: da.spin.validate(3, repeats=1, k=3, max_lag=2),
    "variogram": lambda da: da.spin.variogram(2),
    "dataset": lambda da: (
        da.to_dataset().spin.classify("v", 3, max_lag=2).spin.predict("v")
    ),
}
SAVED = "classify", "categories", "predict", "validate", "dataset"


def functions():
    ds = field().to_dataset()
    found = {f"xspin.{name}": getattr(xspin, name) for name in VERBS}
    found |= {f"da.spin.{name}": getattr(ds.v.spin, name) for name in VERBS}
    for name in "classify", "predict":
        found[f"ds.spin.{name}"] = getattr(ds.spin, name)
    for name in xspin.plot.__all__:
        found[f"xspin.plot.{name}"] = getattr(xspin.plot, name)
    for name in "terrain", "clouds", "clouded_terrain":
        found[f"xspin.tutorial.{name}"] = getattr(xspin.tutorial, name)
    return found


def signature(function):
    """The parameters that have a position, and those that are keywords only."""
    found = {"positional": [], "keywords": []}
    for one in inspect.signature(function).parameters.values():
        text = one.name if one.default is one.empty else f"{one.name}={one.default!r}"
        if one.kind == one.POSITIONAL_OR_KEYWORD:
            found["positional"].append(text)
        elif one.kind == one.KEYWORD_ONLY:
            found["keywords"].append(text)
    return found


def flags(command):
    found = []
    for one in command.params:
        if isinstance(one, click.Argument):
            found.append(f"{one.name} ({one.nargs})")
        else:
            kind = "switch" if one.is_flag else "repeated" if one.multiple else "value"
            found.append(f"{'/'.join(one.opts + one.secondary_opts)} ({kind})")
    return found


def variables(result):
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=f"<{result.name}>")
    return {
        name: f"{one.dtype if one.dtype.kind in 'biuf' else 'text'} {dict(one.sizes)}"
        for name, one in result.variables.items()
    }


if __name__ == "__main__":
    results = {name: call(field()) for name, call in CALLS.items()}
    interface = {
        "signatures": {name: signature(one) for name, one in functions().items()},
        "commands": {name: flags(one) for name, one in main.commands.items()},
        "results": {name: variables(one) for name, one in results.items()},
    }
    (HERE / "interface.json").write_text(json.dumps(interface, indent=1) + "\n")
    with (
        tempfile.TemporaryDirectory() as folder,
        tarfile.open(HERE / "results.tar.xz", "w:xz") as archive,
    ):
        for name in SAVED:
            results[name].to_netcdf(f"{folder}/{name}.nc")
            archive.add(f"{folder}/{name}.nc", f"{name}.nc")
        field().to_netcdf(f"{folder}/in.nc")
        for verb in "classify", "fill":
            name = f"command_{verb}.nc"
            main([verb, f"{folder}/in.nc", f"{folder}/{name}"], standalone_mode=False)
            archive.add(f"{folder}/{name}", name)
