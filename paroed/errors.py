"""The errors that paroed raises on purpose."""


class ParoedError(Exception):
    """A failure whose message is written for the user. The command line exits with status 1."""

    exit_status = 1


class InputError(ParoedError, ValueError):
    """Input that cannot be solved as given. The command line exits with status 2."""

    exit_status = 2


class RankTooHigh(InputError):
    """The model's rank is too high for a low-rank factor. Its covariances may still be usable."""


class Stopped(ParoedError):
    """The solve was stopped, or ran out of time, before it had any layout (exit status 3)."""

    exit_status = 3
