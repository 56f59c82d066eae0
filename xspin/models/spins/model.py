"""The base class of the Ising and Potts classifiers."""

from __future__ import annotations

from xspin.models.protocol import Plan
from xspin.models.spins.ensemble import LoneSlicePlan
from xspin.models.spins.nodes import NodesPlan, node_spacing
from xspin.models.spins.prior import CategoryPriorPlan, OrderedPriorPlan
from xspin.models.spins.system import SpinSystem
from xspin.models.survey import Survey
from xspin.models.tile import Array, Slice


class SpinModel(SpinSystem):
    """Chooses the plan that suits a slice."""

    def plan(
        self, survey: Survey, slice: Slice, thresholds: Array, members: range
    ) -> Plan:
        settings = self.settings
        if settings.external_field and settings.ordered:
            return OrderedPriorPlan(self, survey, slice, thresholds)
        if settings.external_field:
            return CategoryPriorPlan(self, survey, slice)
        if settings.multiscale and not settings.ordered:
            spacing = node_spacing(survey)
            if spacing:
                return NodesPlan(self, survey, slice, spacing)
        return LoneSlicePlan(self, survey, slice)
