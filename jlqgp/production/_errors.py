"""The one error for input that a user can mend."""


class InputError(ValueError):
    """Bad input. The message names the place and the remedy, and is shown as it is."""
