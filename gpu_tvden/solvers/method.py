"""A solver's settings, fitted to one kind of model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

from gpu_tvden.arrays.types import Flags
from gpu_tvden.models.problem import Normalised, Problem
from gpu_tvden.solvers.outcome import Column, Outcome


class Method(ABC):
    """Making one refuses the settings that do not apply to its model."""

    #: The arrays of the image's size that choosing its parameters holds, beyond a search's.
    choosing_arrays: ClassVar[int] = 0

    @abstractmethod
    def run(self, problem: Problem, result_size: int) -> Outcome:
        """`result_size` is the size of a value in the type that the user will get."""

    @abstractmethod
    def working_arrays(self, axes: int, overhead: float) -> float:
        """About how many arrays of the image's size it holds at once, with its result."""

    @property
    def trial_case(self) -> str:
        """The case of the self-test that a GPU must pass first. It uses this method's kernels."""
        return "combine"

    def search_tol(self, usual: float) -> float:
        """The `tol` at which a search can judge its results, from the model's own."""
        return usual

    def stiff_images(self, problem: Problem) -> Flags | None:
        """Where coarse grids would pay, if that is left to choose."""
        return None

    def with_coarse_grids(self) -> Method:
        """The method for those images."""
        return self


class ResidualMethod(Method):
    """It stops on a relative residual, and works in units in which the image's range is near 1."""

    @abstractmethod
    def iterate(self, problem: Problem) -> Outcome: ...

    def run(self, problem: Problem, result_size: int) -> Outcome:
        normalised = Normalised(problem)
        outcome = self.iterate(normalised.problem)
        normalised.restore(outcome.image)
        outcome.weight = problem.weight
        outcome.history[:, :, Column.ENERGY] *= normalised.energy_unit[:, None]
        return outcome
