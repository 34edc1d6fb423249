"""The exceptions that streamecg raises on purpose."""


class StreamEcgError(Exception):
    """The root of streamecg's own exceptions."""


class InputError(StreamEcgError, ValueError):
    """A mistake in what the user gave. The message names the cause and the cure."""
