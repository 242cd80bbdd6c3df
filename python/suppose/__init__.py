"""Declare a model, then ask what if, how to and how likely. Every answer says what it guarantees.

>>> session = Session()
>>> session.run("input price = 10; profit = (price - 4) * (100 - 5 * price)")
[]
>>> session.query("solve profit with price = 8").rows
[{'profit': 240.0}]
"""

from . import _native, _notebook
from ._answer import Answer
from ._error import Error
from ._notebook import load_ipython_extension as load_ipython_extension
from ._session import Session

__all__ = ["Answer", "Error", "Session"]
__version__ = _native.VERSION

_notebook.join_running_shell()
