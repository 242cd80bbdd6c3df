"""The exception that the engine raises."""


class Error(Exception):
    """A fault in a script or in a file that it reads. `str` gives the whole diagnostic."""

    message: str
    hint: str | None
    place: tuple[str, int, int] | None
    """The script's name, and the line and column there, both counted from 1."""

    def __init__(self, message: str, hint: str | None, place: tuple[str, int, int] | None, report: str) -> None:
        super().__init__(message, hint, place, report)
        self.message, self.hint, self.place, self._report = message, hint, place, report

    def __str__(self) -> str:
        return self._report.strip("\n")
