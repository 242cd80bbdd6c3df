"""The session, with the journal from which a pickle rebuilds it."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator, Sequence
from typing import Any

from . import _native, _table
from ._answer import Answer, answer

# The version of a pickle's state. A later release must still open every earlier one.
_FORMAT = 1


class Session:
    """A model that grows as scripts are run, and answers queries.

    Scripts may use only the files under `root`, and none without it. `timeout` in seconds, `memory` in
    bytes and `threads` limit each query. Calls release the interpreter's lock, and Ctrl-C stops them.
    """

    def __init__(
        self,
        root: str | os.PathLike[str] | None = None,
        *,
        timeout: float | None = None,
        memory: float | None = None,
        threads: int | None = None,
    ) -> None:
        folder = None if root is None else os.path.abspath(root)
        self._options = (folder, timeout, None if memory is None else int(memory), threads)
        self._engine = _native.Engine()
        self._engine.configure(*self._options)
        self._lock = threading.RLock()
        # Each entry is a call that changed the model. Values that were set since the last are kept apart,
        # so that setting one without end takes no more room.
        self._journal: list[tuple[Any, ...]] = []
        self._values: dict[str, float] = {}

    def run(self, script: str) -> list[Answer]:
        """Runs a script, and returns the answers to its queries. After an error the model is as it was."""
        with self._lock:
            before = self._engine.copy()
            try:
                answers, declared, copies = self._engine.run(script)
            except KeyboardInterrupt:
                self._engine = before
                raise
            if declared:
                self._record("run", declared, [(name, str(identity), content) for name, identity, content in copies])
        return [answer(fields) for fields in answers]

    def _run_instead(self, script: str, replaced: list[str]) -> list[Answer]:
        """Runs a script in place of earlier ones. What it declares loses any value that was set from Python."""
        with self._lock:
            if not replaced:
                return self.run(script)
            # What is left need not be a whole model. So tables go first, and values become statements, which can wait.
            calls: list[tuple[Any, ...]] = []
            for call in self.__getstate__()["calls"]:
                calls += [("run", f"set {n} = {x!r}", []) for n, x in call[1].items()] if call[0] == "set" else [call]
            resets = tuple(f"set {name}{after}" for name in _native.declared(script) for after in (" =", "["))
            calls = [call for call in calls if call[0] == "data"] + [
                call
                for call in calls
                if call[0] == "run" and call[1] not in replaced and not call[1].startswith(resets)
            ]
            other = Session()
            other.__setstate__({"format": _FORMAT, "options": self._options, "calls": calls})
            answers = other.run(script)
            self._engine, self._journal, self._values = other._engine, other._journal, other._values
            return answers

    def query(self, text: str) -> Answer:
        """Answers one query. Asking the same text again reuses its plan."""
        with self._lock:
            fields, adopted = self._engine.query(text)
            if adopted:
                self._record("run", adopted, [])
        return answer(fields)

    def stream(self, text: str) -> Iterator[Answer]:
        """Answers `sample N ..` again and again, each time with the next N draws of one stream."""
        with self._lock:
            return map(answer, iter(self._engine.stream(text).next, None))

    def set(self, name: str, value: float) -> None:
        """Gives an input, or an element such as `g[3]`, a new value, and keeps the plans."""
        with self._lock:
            self._engine.set(name, value)
            self._values.pop(name, None)
            self._values[name] = float(value)

    def set_data(self, table: _table.Table, by: str | Sequence[str] | None = None) -> None:
        """Makes each column an input family, in place of any earlier column of that name.

        `by` names the columns, or the levels of a data frame's index, that index the rows. Otherwise they
        count from 1.
        """
        columns, keys = _table.columns(table, by)
        with self._lock:
            self._engine.set_data(columns, keys)
            self._record("data", columns, keys)

    def cancel(self) -> None:
        """From another thread, makes the running call answer `unknown`."""
        self._engine.cancel()

    def copy(self) -> Session:
        """A session for a scenario. It shares the model until one of the two changes it."""
        other = Session()
        with self._lock:
            other._options, other._engine = self._options, self._engine.copy()
            other._journal, other._values = list(self._journal), dict(self._values)
        return other

    __copy__ = copy

    def _record(self, *call: object) -> None:
        self._journal += [("set", self._values), call]
        self._values = {}

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            calls = [*self._journal, ("set", dict(self._values))]
        return {"format": _FORMAT, "options": self._options, "calls": calls}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > _FORMAT:
            raise ValueError("this session was pickled by a later release of Suppose")
        root, timeout, memory, threads = state["options"]
        Session.__init__(self, root, timeout=timeout, memory=memory, threads=threads)
        for kind, *arguments in state["calls"]:
            if kind == "set":
                for name, value in arguments[0].items():
                    self.set(name, value)
                continue
            if kind == "run":
                self._engine.replay(*arguments)
            else:
                self._engine.set_data(arguments[0], _table.keys(arguments[1]))
            self._record(kind, *arguments)
