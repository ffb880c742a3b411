"""What a release offers to programs. `python tests/release.py FOLDER` pins a new release there."""

import argparse
import dataclasses
import inspect
import json
import sys
from pathlib import Path

import gpu_tvden as tv
from gpu_tvden import compat, torch, xarray
from gpu_tvden.cli.arguments import make_parser


def _parameters(function):
    return [
        {"name": p.name, "kind": p.kind.name, "default": repr(p.default)}
        for p in inspect.signature(function).parameters.values()
    ]


def _describe(thing):
    if not inspect.isclass(thing):
        return {"parameters": _parameters(thing)}
    if issubclass(thing, Exception):
        return {"members": [base.__name__ for base in thing.__mro__]}
    members = set(dir(thing))
    if dataclasses.is_dataclass(thing):
        members |= {field.name for field in dataclasses.fields(thing)}
    public = sorted(name for name in members if not name.startswith("_"))
    return {"parameters": _parameters(thing), "members": public}


def _flags(parser):
    return {
        name: {
            "default": repr(action.default),
            "values": repr(action.nargs),
            "required": action.required,
            "choices": sorted(action.choices or ()),
        }
        for action in parser._actions
        for name in action.option_strings or [action.dest]
    }


def public_names():
    names = {name: getattr(tv, name) for name in tv.__all__}
    for module in compat, torch, xarray:
        prefix = module.__name__.removeprefix("gpu_tvden.")
        names |= {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    return names


def surface():
    parser = make_parser()
    (commands,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    names = {name: getattr(tv, name) for name in tv.__all__}
    names |= {f"compat.{name}": getattr(compat, name) for name in compat.__all__}
    names["Proximal.__call__"], names["torch.denoise"] = tv.Proximal.__call__, torch.denoise
    names["torch.TVDenoise"] = torch.TVDenoise.__init__  # its other members are PyTorch's
    names |= {
        f"xarray.{name}": verb for name, verb in vars(xarray.Accessor).items() if name[0] != "_"
    }
    return {
        "names": {name: _describe(thing) for name, thing in names.items()},
        "flags": {name: _flags(each) for name, each in {"": parser, **commands.choices}.items()},
    }


if __name__ == "__main__":
    modules = {name: thing.__module__ for name, thing in public_names().items()}
    for name, content in {"surface.json": surface(), "modules.json": modules}.items():
        Path(sys.argv[1], name).write_text(json.dumps(content, indent=1) + "\n")
