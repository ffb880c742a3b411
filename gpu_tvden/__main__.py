"""``python -m gpu_tvden`` is the ``gpu-tvden`` command."""

from gpu_tvden.cli import main

raise SystemExit(main())
