"""``xspin compile``: fill the cache of compiled kernels."""

import time

import click

import xspin


def compile_kernels() -> None:
    start = time.perf_counter()
    xspin.precompile()
    click.echo(f"All kernels are compiled, after {time.perf_counter() - start:.0f} s.")
