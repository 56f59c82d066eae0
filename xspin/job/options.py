"""The keywords of one call, as one checked and frozen record."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

from xspin.job.keywords import (
    Aids,
    ClassifyKeywords,
    PredictKeywords,
    ValidateKeywords,
)

SCREEN_REACH = 32
"""How many slices on each side ``screen`` reads to judge one."""


@dataclass(frozen=True, kw_only=True)
class Options(ClassifyKeywords, PredictKeywords, ValidateKeywords):
    """The keywords of all verbs. Those that a call's verb lacks have their defaults."""

    k: Any = 5
    """A number of neighbours, or for ``validate`` several."""

    @classmethod
    def of(cls, keywords: Any) -> Options:
        """Check one verb's keywords, such as a ``FillKeywords``."""
        checked = {}
        for keyword in fields(keywords):
            value, check = getattr(keywords, keyword.name), keyword.metadata["check"]
            checked[keyword.name] = check(keyword.name, value) if check else value
        return cls(**checked)

    @property
    def window_sides(self) -> tuple[int, int]:
        """How many slices before and after a slice belong to its window."""
        window = self.window
        return window if isinstance(window, tuple) else (window, window)

    @property
    def reach(self) -> tuple[int, int]:
        """How many slices before and after a slice its result depends on."""
        before, after = self.window_sides
        further = SCREEN_REACH if self.screen else 0
        return before and before + further, after and after + further

    def without_aids(self) -> Options:
        """The options of a plain fill, in which each slice is on its own."""
        return replace(self, **vars(Aids()))
