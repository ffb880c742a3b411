"""Pickles from earlier releases name classes and functions by modules that have since moved."""

from __future__ import annotations

import sys
from types import ModuleType

_MOVED = {
    "models.diffusion": ["Diffusion"],
    "models.measured_psf": ["measured_psf"],
    "models.psf": ["disc_psf", "gaussian_psf", "motion_psf"],
    "models.settings": ["TV", "Curvature", "Diffusion"],
    "multigrid": [],
    "multigrid.amg": ["AMG"],
    "multigrid.relaxation": ["RedBlack"],
    "scale": [],
    "scale.execute": ["ConvergenceWarning"],
    "solvers.fas": ["FAS"],
    "solvers.fixed_point": ["FixedPoint"],
    "solvers.splitting": ["DCT"],
    "solvers.stabilized": ["StabilizedFixedPoint"],
    "models.starts": ["Keeper"],
}


class _Keeper:
    """A pickled `Proximal` held an empty one, which it now ignores."""


def keep_pickles_working(package: ModuleType) -> None:
    public = {name: getattr(package, name) for name in package.__all__}
    for path, names in _MOVED.items():
        alias = ModuleType(f"{package.__name__}.{path}")
        vars(alias).update({name: public.get(name, _Keeper) for name in names})
        sys.modules[alias.__name__] = alias
