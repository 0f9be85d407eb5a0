"""The errors that paroed raises on purpose."""


class ParoedError(Exception):
    """A failure whose message is written for the user. The command line exits with status 1."""

    exit_status = 1


class InputError(ParoedError, ValueError):
    """Input that cannot be solved as given. The command line exits with status 2."""

    exit_status = 2


class RankTooHigh(InputError):
    """A model with more directions than a factor can hold. Its covariances may still serve."""


class Stopped(ParoedError):
    """A stop or the time limit, before any layout. The command line exits with status 3."""

    exit_status = 3
