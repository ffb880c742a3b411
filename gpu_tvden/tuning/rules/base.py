"""What a rule for the weight is asked, and what it answers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

from gpu_tvden.arrays.sampling import Samples
from gpu_tvden.arrays.types import Floats, HostArray
from gpu_tvden.backends.protocol import Backend
from gpu_tvden.models.base import Model
from gpu_tvden.noise.network import Objective
from gpu_tvden.solvers.catalogue import Solver, method_for
from gpu_tvden.solvers.problem import Parameters
from gpu_tvden.solvers.routing import Setup
from gpu_tvden.tuning.assumed_noise import AssumedNoise
from gpu_tvden.tuning.evidence import Evidence
from gpu_tvden.tuning.trials import Trials

M = TypeVar("M", bound=Model)


class Request(NamedTuple):
    """The arguments of a call, beside its model, that bear on the choice."""

    #: "auto", "shared" or "ncp", or None if the weight was given.
    name: str | None
    solver: Solver | None
    max_iter: int | None
    #: Whether there is a `noise` or a `noise_sigma`.
    gives_noise: bool


class Choice(NamedTuple):
    """For each image, as in `Parameters`."""

    weight: Floats
    noise_sigma: Floats | None
    extra: HostArray | None = None


@dataclass(frozen=True)
class Rule(ABC, Generic[M]):
    """Base class for a way to choose the weight. Enter a new one in `rules.RULES`."""

    model: M
    request: Request

    @property
    def applies(self) -> bool:
        """Whether it suits this call. `rule_for` takes the first of a model's rules that does."""
        return True

    @property
    def objective(self) -> Objective:
        """The kind of TV for which the noise is measured. By default, that which is most alike."""
        return Objective(self.model.spacing, True, self.model.term.loss.is_for_counts)

    def evidence(self, backend: Backend, samples: Samples) -> Evidence:
        """Return what it chooses from, given the samples as they were read."""
        return Evidence.checked(backend, samples, self.model.term)

    def completed(self, given: Parameters, evidence: Evidence, noise: AssumedNoise) -> Parameters:
        """Fill in what is still open, once there is an `edge_scale`."""
        assert given.edge_scale is not None
        if given.weight is not None:
            return given
        return replace(given, **self.choose(evidence, noise, given.edge_scale)._asdict())

    @abstractmethod
    def choose(self, evidence: Evidence, noise: AssumedNoise, edge_scale: Floats) -> Choice:
        """Choose for each image as if it were alone, and note any doubts in the `evidence`."""

    def trials(self, backend: Backend, samples: Samples, edge_scale: Floats) -> Trials:
        """Return loose solves of the model, by the call's own solver."""
        method = method_for(self.model, self.request.solver)
        setup = Setup(model=self.model, method=method, tol=self.model.search_tol)
        return Trials(setup, backend, samples, edge_scale)
