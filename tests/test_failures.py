"""Real processes that are interrupted, killed, or short of room or of a cache."""

import os
import signal
import subprocess
import sys
import time

import pytest
import xarray as xr
from fields import sample

from xspin import classify

needs_posix = pytest.mark.skipif(
    os.name != "posix", reason="needs POSIX signals or limits"
)

COMMAND = sys.executable, "-m", "xspin", "classify"
PROBE = """
import numpy, xarray, xspin
da = xarray.DataArray(numpy.arange(4 * 64.0).reshape(4, 8, 8)).chunk(dim_0=1)
assert da.spin.discretize(thresholds=[9]).sum().compute(num_workers=4) == 502
"""


@pytest.fixture
def folder(tmp_path):
    sample((12, 600, 900)).to_netcdf(tmp_path / "in.nc")
    return tmp_path


def xspin(folder, words, **options):
    command = [*COMMAND, *words.split()]
    return subprocess.run(
        command, cwd=folder, capture_output=True, text=True, **options
    )


def stop(folder, words, sign, when):
    """Signal the command once a file that matches ``when`` has appeared."""
    command = [*COMMAND, *words.split()]
    with subprocess.Popen(
        command, cwd=folder, stderr=subprocess.PIPE, text=True
    ) as process:
        while not any(folder.glob(when)):
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(sign)
        try:
            said = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    assert process.returncode in (130, -signal.SIGKILL)
    return said


@needs_posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_a_signal_leaves_the_input_and_an_older_output(folder, name):
    sign = getattr(signal, name)
    before = (folder / "in.nc").read_bytes()
    (folder / "out.nc").write_text("older")
    said = stop(folder, "in.nc out.nc --overwrite", sign, ".out.nc.partial/draft")
    assert (
        said.count("\n") == said.count("Error: interrupted") == (sign == signal.SIGINT)
    )
    assert (folder / "in.nc").read_bytes() == before
    assert (folder / "out.nc").read_text() == "older"


@needs_posix
def test_resume_goes_on_with_the_same_job_only(folder):
    words = "in.nc out.zarr --members 2"
    stop(folder, words, signal.SIGKILL, ".out.zarr.partial/done/*_2_0_0")
    assert not (folder / "out.zarr").exists()
    assert "other arguments" in xspin(folder, f"{words} --resume --seed 1").stderr
    (xr.load_dataset(folder / "in.nc") + 1).to_netcdf(folder / "other.nc")
    assert (
        "other data" in xspin(folder, "other.nc out.zarr --members 2 --resume").stderr
    )

    draft = folder / ".out.zarr.partial" / "draft"
    written = {
        path.relative_to(draft): path.stat().st_mtime_ns
        for path in draft.glob("v*/*.0.0")
    }
    assert xspin(folder, f"{words} --resume").returncode == 0
    assert any(
        (folder / "out.zarr" / path).stat().st_mtime_ns == at
        for path, at in written.items()
    )
    expected = xr.load_dataset(folder / "in.nc").spin.classify("v", members=2)
    xr.testing.assert_equal(xr.load_dataset(folder / "out.zarr"), expected)
    assert not draft.parent.exists()


@needs_posix
@pytest.mark.parametrize("name", ["out.nc", "out.zarr", "out.tif"])
def test_no_room_is_one_line_and_leaves_nothing(tmp_path, name):
    import resource

    classify(sample((300, 400)), members=2)  # so that no cache need be written
    sample((300, 400)).to_netcdf(tmp_path / "in.nc")
    outcome = xspin(
        tmp_path,
        f"in.nc {name} --members 2",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10**5, 10**5)),
    )
    assert outcome.returncode == 1
    assert outcome.stderr.startswith("Error: ")
    assert outcome.stderr.count("\n") == 1
    assert name in outcome.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["in.nc"]


def python(code, **variables):
    return subprocess.Popen(
        [sys.executable, "-W", "error", "-c", code], env=os.environ | variables
    )


def test_four_threads_under_the_workqueue_layer():
    assert python(PROBE, NUMBA_THREADING_LAYER="workqueue").wait() == 0


def test_four_processes_fill_an_empty_cache_at_once(tmp_path):
    for _ in range(2):
        variants = [PROBE, PROBE.replace("64.0", "64.0, dtype='f4'")] * 2
        processes = [python(code, NUMBA_CACHE_DIR=str(tmp_path)) for code in variants]
        assert [process.wait() for process in processes] == [0] * 4
        assert len(list(tmp_path.rglob("*.nbc"))) == 2


def test_runs_where_nothing_can_be_written(tmp_path):
    # Permissions do not stop root, so the attempt itself is made to fail.
    refuse = """
import pathlib
def refuse(*args, **kwargs): raise PermissionError("read-only")
pathlib.Path.mkdir = pathlib.Path.write_bytes = refuse
"""
    empty = {
        name: str(tmp_path / name) for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    }
    assert python(refuse + PROBE, **empty).wait() == 0
    assert not list(tmp_path.iterdir())
