"""Bring the warnings that xspin raises on a cluster's workers to the user."""

from __future__ import annotations

import contextlib
import uuid
import warnings
from collections.abc import Iterator
from typing import Any

from distributed import Client, WorkerPlugin

from xspin.exceptions import ConvergenceWarning, InputWarning

_CATEGORIES = ConvergenceWarning, InputWarning


class _Collector(WorkerPlugin):
    """Keeps xspin's warnings, which would otherwise go to the worker's own log."""

    def setup(self, worker: Any) -> None:
        self.found: dict[str, type[Warning]] = {}
        self._shown_before = warnings.showwarning
        warnings.showwarning = self._keep
        for category in _CATEGORIES:
            # By default a worker would keep quiet about what an earlier run was told.
            warnings.simplefilter("always", category)

    def teardown(self, worker: Any) -> None:
        warnings.showwarning = self._shown_before

    def _keep(self, message: Any, category: Any, *args: Any, **kwargs: Any) -> None:
        if issubclass(category, _CATEGORIES):
            self.found[str(message)] = category
        else:
            self._shown_before(message, category, *args, **kwargs)


@contextlib.contextmanager
def forwarded_warnings(client: Client) -> Iterator[None]:
    """At the end of this context, repeat here what the workers have warned of."""
    name = f"xspin-warnings-{uuid.uuid4().hex}"
    client.register_plugin(_Collector(), name=name)
    try:
        yield
        for found in client.run(_collected, name, on_error="ignore").values():
            for message, category in found.items():
                warnings.warn(message, category, stacklevel=1)
    finally:
        # A cluster that has gone away must not hide the error that it caused.
        with contextlib.suppress(Exception):
            client.unregister_worker_plugin(name)


def _collected(name: str, dask_worker: Any) -> Any:
    return dask_worker.plugins[name].found
