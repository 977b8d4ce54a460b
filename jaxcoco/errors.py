"""What the package raises and warns with."""


class InputError(ValueError):
    """A mistake in what the user gave. The message names the cause and, if known, the remedy."""


class CocoWarning(UserWarning):
    """The run finished, but something about it changes how its numbers should be read."""
