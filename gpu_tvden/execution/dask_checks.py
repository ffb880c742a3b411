"""The warnings about a whole image, for one that Dask has cut into chunks.

The image's last chunk gives them, so no other has to wait. It adds up the tallies of at most a few
chunks, so that a slice which holds it does not compute all the rest.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import reduce
from operator import add, getitem
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from gpu_tvden.arrays.layout import Layout
from gpu_tvden.arrays.types import HostArray, Native
from gpu_tvden.execution.dask_parameters import chunks_of, images_in
from gpu_tvden.execution.reporting import warn_of_findings
from gpu_tvden.execution.tally import Tally
from gpu_tvden.execution.task import Task
from gpu_tvden.solvers.routing import Setup
from gpu_tvden.solvers.stopping.driver import Outcome

_MOST_TALLIES = 16
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass
class _LastChunk:
    setup: Setup
    layout: Layout
    #: Its places in the flattened batch.
    images: HostArray

    def __call__(self, solved: tuple[Native, Tally], *tallies: Tally) -> Native:
        outcome = Outcome.blank(None, np.zeros(len(self.images)))
        allowed = 2 * self.setup.model.seam_tolerances(self.setup.tol)[0]
        reduce(add, tallies).enter(outcome, allowed, "rechunk so that each image is whole")
        places = self.images if self.layout.batch_axes else None
        warn_of_findings(self.setup, self.layout, outcome, places)
        return solved[0]


def with_whole_image_checks(task: Task, solved: Any, layout: Layout) -> Any:
    """Return the pixels, from an array whose chunks each hold theirs and a `Tally`."""
    name, graph, by_images = solved.name + "-checked", dict[Any, Any](), defaultdict(list)
    for place, chunk in chunks_of(task, solved, layout):
        graph[name, *place] = getitem, (solved.name, *place), 0
        by_images[tuple(place[axis] for axis in layout.batch_axes)].append((place, chunk))
    for parts in by_images.values():
        spread = np.argsort(np.arange(len(parts)) * _GOLDEN % 1)[:_MOST_TALLIES]
        places = [parts[index][0] for index in sorted(spread)]
        tallies = {(name + "-tally", *x): (getitem, (solved.name, *x), 1) for x in places}
        last, chunk = parts[-1]
        check = _LastChunk(task.setup, layout, images_in(chunk.box, layout))
        graph |= tallies | {(name, *last): (check, (solved.name, *last), *tallies)}
    layers = HighLevelGraph.from_collections(name, graph, dependencies=[solved])
    return da.Array(layers, name, solved.chunks, meta=solved._meta)
