"""Putting NaN back where a result has nothing to say."""

from __future__ import annotations

import numpy as np

from gpu_tvden.backends.helpers import scale_each
from gpu_tvden.models.problem import Problem
from gpu_tvden.solvers.outcome import Outcome, Status


def mark_missing(problem: Problem, outcome: Outcome) -> None:
    survey, backend, image = problem.survey, problem.backend, outcome.image
    if survey is None or not survey.has_holes.any():
        return
    outcome.status[survey.is_empty] = Status.EMPTY
    if problem.model.term.missing == "keep":
        image *= survey.known
        image /= survey.known  # 0 / 0
    elif survey.is_empty.any():
        planes = image.reshape(survey.counts.size, -1)
        factor = np.where(survey.counts.ravel(), 1.0, np.nan)
        scale_each(backend, problem.grid._replace(images=len(planes)), planes, factor, planes)
