"""The `%%suppose` cell of Jupyter and IPython."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from typing import Any

from . import _native
from ._error import Error
from ._session import Session

DEFAULT_NAME = "session"


@dataclass(frozen=True)
class _Cell:
    """A cell that has run. `identity` is the notebook's name for it, if the front end gives one."""

    identity: str | None
    script: str

    def replaces(self, earlier: _Cell) -> bool:
        """Without identities, a cell is taken for an earlier one that declares something that it does."""
        if self.identity and earlier.identity:
            return self.identity == earlier.identity
        return not set(_native.declared(self.script)).isdisjoint(_native.declared(earlier.script))


class _Cells:
    """Runs the cells of one shell. A cell that is run again takes back what it declared before."""

    def __init__(self, shell: Any) -> None:  # noqa: ANN401
        self._shell = shell
        self._identity: str | None = None
        self._sessions: dict[str, tuple[Session, list[_Cell]]] = {}

    def start(self, info: object) -> None:
        self._identity = getattr(info, "cell_id", None)

    def run(self, line: str, cell: str) -> None:
        """Runs a Suppose script in the session that Python knows as `session`, or by the name after `%%suppose`."""
        from IPython.core.error import UsageError
        from IPython.display import display

        name = line.strip() or DEFAULT_NAME
        if not name.isidentifier():
            raise UsageError("only the name of a session may follow `%%suppose`; the script starts on the next line")
        if name not in self._shell.user_ns:
            self._shell.user_ns[name] = Session(".")
        session = self._shell.user_ns[name]
        if not isinstance(session, Session):
            raise UsageError(f"`{name}` is not a Suppose session; name another, as in `%%suppose model`")
        known, cells = self._sessions.get(name, (None, []))
        cells, new = cells if known is session else [], _Cell(self._identity, cell)
        try:
            replaced = [old for old in cells if new.replaces(old)]
            answers = session._run_instead(cell, [old.script for old in replaced])
        except Error as error:
            # IPython shows this in place of a traceback through Python.
            report = str(error).splitlines()
            error._render_traceback_ = lambda: report  # type: ignore[attr-defined]
            raise
        kept = [old for old in cells if old not in replaced]
        self._sessions[name] = (session, [*kept, new] if _native.declared(cell) else kept)
        for answer in answers:
            display(answer)  # type: ignore[no-untyped-call]


def load_ipython_extension(shell: Any) -> None:  # noqa: ANN401
    """Gives a shell the `%%suppose` cell. Importing the package in one does so too."""
    if shell.find_cell_magic("suppose") is None:
        cells = _Cells(shell)
        shell.events.register("pre_run_cell", cells.start)
        shell.register_magic_function(cells.run, "cell", "suppose")


def join_running_shell() -> None:
    if "IPython" in sys.modules and (shell := sys.modules["IPython"].get_ipython()) is not None:
        load_ipython_extension(shell)
