"""What release 0.1.0 offered still works. tests/released/make.py recorded it."""

import json
import runpy
import tarfile

import matplotlib.pyplot as plt
import pytest
import xarray as xr
from released import make

import xspin
from xspin.cli import main

RELEASED = json.loads((make.HERE / "interface.json").read_text())


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_parameters_keep_their_places_and_defaults(name):
    then, now = RELEASED["signatures"][name], make.signature(make.functions()[name])
    count = len(then["positional"])
    added = now["positional"][count:] + now["keywords"]
    assert now["positional"][:count] == then["positional"]
    assert set(then["keywords"]) <= set(added)
    assert all("=" in parameter for parameter in set(added) - set(then["keywords"]))


def test_the_dataset_accessor_passes_on_its_keywords():
    da = make.field()
    ds = xr.Dataset({"v": da, "sea": da.lon > 1})
    found = ds.spin.classify(names=["v"], classes=3, mask="sea", members=2, seed=4)
    expected = xspin.classify(da, 3, mask=ds.sea, members=2, seed=4)
    assert (found.v_label == expected.label).all()
    found = ds.spin.predict(names="v", bounds=(None, 1), max_distance=1)
    expected = xspin.predict(da, bounds=(None, 1), max_distance=1)
    assert found.v_estimate.variable.equals(expected.estimate.variable)
    plt.close(found.spin.plot("v", verb="predict", max_side=8))


def test_the_warnings_keep_their_categories():
    assert issubclass(xspin.ConvergenceWarning, RuntimeWarning)


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_commands_keep_their_flags(name):
    then, now = RELEASED["commands"][name], make.flags(main.commands[name])
    assert set(then) <= set(now)
    assert [word for word in now if word[0] != "-"] == [
        word for word in then if word[0] != "-"
    ]


@pytest.mark.filterwarnings("ignore::xspin.ValidationWarning")
@pytest.mark.parametrize("name", RELEASED["results"])
def test_results_keep_their_variables_shapes_and_types(name):
    now = make.variables(make.CALLS[name](make.field()))
    assert RELEASED["results"][name].items() <= now.items()


def test_the_released_example_of_adding_a_model():
    example = runpy.run_path(str(make.HERE / "adding_a_model.py"))
    example["MODELS"]["commonest"] = example["Commonest"]
    try:
        members = example["da"].spin.simulate(2, model="commonest", members=3)
    finally:
        del example["MODELS"]["commonest"]
    assert members[:, 1, 1].values.tolist() == [2, 2, 2]


@pytest.mark.parametrize("name", [*make.SAVED, "command_classify", "command_fill"])
def test_released_files_open_and_plot(name, tmp_path):
    with tarfile.open(make.HERE / "results.tar.xz") as archive:
        (tmp_path / "old.nc").write_bytes(archive.extractfile(f"{name}.nc").read())
    result = xr.load_dataset(tmp_path / "old.nc")
    figure = result.spin.plot()
    figure.canvas.draw()
    drawn = [ax for ax in figure.axes if ax.has_data()]
    plt.close(figure)
    assert len(drawn) >= 2
