"""Fixtures for the tests of the command."""

import sys

import pytest

from xspin.cli import batches


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "unraisablehook", sys.unraisablehook)
    return tmp_path


@pytest.fixture
def small_batches(monkeypatch):
    """Chunks of two slices along each dimension, and batches of two chunks."""

    def two_slices(da, *_):
        return {dim: 512 if dim in ("y", "x") else 2 for dim in da.dims}

    monkeypatch.setattr("xspin.files.reading.good_chunks", two_slices)
    monkeypatch.setattr(batches, "MIN_CHUNKS", 2)
    monkeypatch.setattr(batches, "_CHUNKS_PER_THREAD", 0)
    monkeypatch.setattr(batches, "_WINDOWS_PER_BATCH", 0)
