"""The ``gpu-tvden`` command."""

from __future__ import annotations

import sys
from collections.abc import Sequence

from gpu_tvden.cli.arguments import make_parser, with_values_joined


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status is 0 if all went well, 1 if a file failed, and 2 if nothing was started."""
    flags = make_parser().parse_args(
        with_values_joined(sys.argv[1:] if arguments is None else arguments)
    )
    from gpu_tvden.cli import diagnostics
    from gpu_tvden.cli.inputs import UsageError
    from gpu_tvden.cli.restore import InterruptedRun, restore

    try:
        if flags.command == "info":
            return diagnostics.info()
        if flags.command == "selftest":
            return diagnostics.selftest(flags.backend)
        return restore(flags)
    except (UsageError, ValueError, OSError) as error:
        print(f"gpu-tvden: {error}", file=sys.stderr)
        return 1 if isinstance(error, OSError) else 2
    except KeyboardInterrupt as interrupt:
        advice = ""
        if isinstance(interrupt, InterruptedRun):
            instead = " in place of --overwrite" if flags.overwrite else ""
            advice = f"; to do the rest, run it again with --resume{instead}"
        print(f"gpu-tvden: interrupted{advice}", file=sys.stderr)
        return 130
