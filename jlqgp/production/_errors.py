"""The one error for input that a user can mend."""


class InputError(ValueError):
    """A file, an argument or a policy is not valid, in a way that the user can correct.

    The message says where the mistake is and how to correct it. The command line prints it as it
    is, without a traceback. It is a `ValueError`, so `except ValueError` catches it too.
    """
