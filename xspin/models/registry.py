"""The models by name. Adding one here offers it to every verb and to the command."""

from __future__ import annotations

from xspin.models.ising import Ising
from xspin.models.knn import Neighbours
from xspin.models.potts import Potts
from xspin.models.protocol import Model
from xspin.models.soft.model import Soft

MODELS: dict[str, type[Model]] = {
    "ising": Ising,
    "potts": Potts,
    "soft": Soft,
    "knn": Neighbours,
}

FOR_ORDERED, FOR_CATEGORIES, FOR_VALUES = "ising", "potts", "soft"
