"""A solver's settings, fitted to one kind of model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

from gpu_tvden.arrays.types import Flags
from gpu_tvden.models.base import Model
from gpu_tvden.solvers.problem import Problem
from gpu_tvden.solvers.stopping.driver import Outcome


class Method(ABC):
    """Making one refuses the settings that do not apply to its model."""

    #: The arrays of the image's size that choosing its parameters holds, beyond a search's.
    choosing_arrays: ClassVar[int] = 0
    #: What its tables take for each place along each axis. For a signal that rivals the pixels.
    table_bytes: ClassVar[int] = 0
    can_tile: ClassVar[bool] = False
    takes_start: ClassVar[bool] = True
    #: Whether its work is all in the one step that is compiled for four spatial axes.
    has_four_axes: ClassVar[bool] = False

    @abstractmethod
    def run(self, problem: Problem) -> Outcome: ...

    @abstractmethod
    def working_arrays(self, axes: int, overhead: float) -> float:
        """About how many arrays of the image's size it holds at once, with its result."""

    def growth(self, model: Model, space: tuple[int, ...]) -> float:
        """How much larger than an image of this shape those arrays are."""
        return 1.0

    @property
    def trial_case(self) -> str:
        """The case of the self-test that a GPU must pass first. It uses this method's kernels."""
        return "combine"

    def is_serial(self, space: tuple[int, ...], channels: int) -> bool:
        """Whether its best form for such an image runs on one thread, too long for a GPU's."""
        return False

    def variants(self, problem: Problem) -> list[tuple[Flags, Method]]:
        """Which images need which form of this method. An empty list leaves all to it."""
        return []

    def conclude(self, problem: Problem, outcome: Outcome) -> None:  # noqa: B027
        """Finish the outcome of a whole batch with a mask, whichever routes its images took."""
