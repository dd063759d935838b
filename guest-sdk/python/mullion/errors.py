"""What an operator may raise on purpose, and how anything else is put in words."""

import os.path

_KIT = os.path.dirname(__file__) + os.sep
_STANDARD_LIBRARY = os.path.dirname(os.__file__) + os.sep


class Reject(Exception):
    """Makes the row at hand a dead letter with this reason. Unlike other exceptions, it is no fault."""


class Late(Exception):
    """Sends the row at hand of a process operator to the step's late records."""


class SettingError(Exception):
    """Refuses a setting, whose line the host then shows."""

    def __init__(self, setting: str, message: str) -> None:
        super().__init__(f"{setting}: {message}")
        self.setting = setting
        self.message = message


def explain(error: BaseException) -> str:
    """The exception, with the innermost line of the operator's own code that it passed through."""
    place = ""
    frame = error.__traceback__
    while frame:
        file = frame.tb_frame.f_code.co_filename
        if not file.startswith((_KIT, _STANDARD_LIBRARY, "<")):
            # In a component, each folder of sources is mounted under a number.
            place = f" at {file.lstrip('/').partition('/')[2] or file}:{frame.tb_lineno}"
        frame = frame.tb_next
    return f"raised {type(error).__name__}{place}: {error}"
