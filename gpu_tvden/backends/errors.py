"""Why a back end cannot be used."""


class BackendUnavailableError(RuntimeError):
    """The back end that was asked for is not installed, or cannot run on this machine."""


class BackendBrokenError(BackendUnavailableError):
    """The hardware is there, but the kernels do not compile or give wrong results."""
