"""Setting the chain up: its scenes, and the one graph that feeds them all."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _core
from ..likelihood.base import BaseLikelihood
from ..likelihood.map_component import qualified
from ..model import graph
from .blend import Blend, Member
from .emitters import scenes_of
from .resolution import MAX_SOURCES, Resolution
from .scene import Scene

TRIAL_EFFORT = (1.0, 2.0, 20.0, 4.0 * MAX_SOURCES)
IDLE = (0.0, 0.0, 0.0, TRIAL_EFFORT[-1])


class Process:
    """The sources' Poisson process and their light, ready for the core to run chains on."""

    def __init__(
        self,
        members: Sequence[Member],
        threads: int,
        resolutions: Sequence[Resolution | None] | None = None,
        for_bright_sources: bool = False,
    ) -> None:
        """If it is only `for_bright_sources`, it is quicker to set up."""
        self.blend = Blend(members)
        lit = [own for own in members if own.has_sources and has_populations(own.likelihood)]
        lead = (lit or members)[-1]
        groups = scenes_of(lead.likelihood)
        with np.errstate(all="ignore"):
            given = zip(groups, resolutions or [None] * len(groups), strict=True)
            self.scenes = [Scene(self.blend, lead, *own, not for_bright_sources) for own in given]
            scenes = [scene.described() for scene in self.scenes]
            populations = [own for scene in scenes for own in scene.populations]
            rest = self.blend.log_prior - sum(graph.total(own.totals) for own in populations)
            bands = [band for scene in scenes for band in scene.bands]
            holders = [(band, "smooth") for band in bands]
            holders += [(band, "width") for band in bands if band.width is not None]
            holders += [(own, "totals") for own in populations]
            lists = [own.spectra for own in scenes] + [t for own in populations for t in own.terms]
            formulas = [getattr(*own) for own in holders] + list(itertools.chain(*lists))
            function = self.blend.function([rest, *formulas])
        steps = iter(function.steps[1:])
        for holder, name in holders:
            setattr(holder, name, next(steps))
        for scene in scenes:
            scene.spectra = [next(steps) for _ in scene.spectra]
        for own in populations:
            own.terms = [[next(steps), next(steps)] for _ in own.terms]
        trial = self.blend.typical_point(), IDLE if for_bright_sources else TRIAL_EFFORT
        self.core = _core.Process(function.graph, scenes, function.steps[0], trial, threads)

    @property
    def resolutions(self) -> list[Resolution | None]:
        return [scene.resolution for scene in self.scenes]

    @property
    def population_names(self) -> list[str]:
        """Where bins have sources of their own, a name begins with the bin's."""
        return [_full_name(scene, own.name) for scene in self.scenes for _, own in scene.emitters]

    @property
    def number_names(self) -> list[str]:
        kinds = ("sources", "visible sources")
        return [
            f"the number of {kind} in {name}" for name in self.population_names for kind in kinds
        ]

    def describe(self) -> list[dict[str, Any]]:
        """What was chosen for each scene with sources, as a run's record keeps it."""
        return [
            {
                "bins": scene.bands,
                "populations": {_full_name(scene, e.name): e.name for _, e in scene.emitters},
                "sources": own.sources,
                "visible_from": own.edges[own.first_visible],
                "sigma": scene.sigma,
                "floor": own.edges[0],
                "ceiling": own.edges[-1],
                "cells": len(own.edges) - 1,
                "sites": own.tables[0][1] if own.tables else None,
                "free_from": own.edges[len(own.tables)],
                "radii": [float(np.min(own.radii)), float(np.max(own.radii))],
            }
            for scene in self.scenes
            if (own := scene.resolution)
        ]

    @property
    def expected_sources(self) -> float:
        return sum(own.sources for own in self.resolutions if own)


def _full_name(scene: Scene, population: str) -> str:
    return population if len(scene.bands) > 1 else qualified(scene.bands[0], population)


def has_populations(likelihood: BaseLikelihood) -> bool:
    return any(one.populations for one in likelihood.maps.values())
