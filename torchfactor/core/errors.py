"""Errors whose message alone tells the user what to change. The command line prints them as one line."""


class TorchfactorError(ValueError):
    """Base of every error that the user's input causes."""


class OptionError(TorchfactorError):
    """An option is impossible, alone or for the data's shape."""


class DataError(TorchfactorError):
    """Data cannot be read, or a panel cannot be fitted."""


class FormatError(TorchfactorError):
    """A saved fit or a run folder is damaged, or comes from a newer release."""


class LimitError(TorchfactorError):
    """Input goes past a stated limit."""


class KernelError(TorchfactorError):
    """A kernel cannot be compiled or loaded for the CPU."""


class TorchfactorWarning(UserWarning):
    """A result was produced, but deserves a second look."""
