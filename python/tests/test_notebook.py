"""Cells in a real kernel, and answers as HTML."""

from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import pytest
from jupyter_client.blocking.client import BlockingKernelClient
from jupyter_client.manager import start_new_kernel

import suppose

Output = dict[str, Any]


@pytest.fixture(scope="module")
def kernel() -> Iterator[BlockingKernelClient]:
    manager, client = start_new_kernel()
    run(client, "%load_ext suppose")
    yield client
    client.stop_channels()
    manager.shutdown_kernel(now=True)


def run(client: BlockingKernelClient, code: str, identity: str | None = None) -> list[Output]:
    """What a cell shows: the data of each display, or an error."""
    content = {"code": code, "silent": False}
    request = client.session.msg("execute_request", content, metadata={"cellId": identity} if identity else {})
    client.shell_channel.send(request)
    outputs: list[Output] = []
    while True:
        message = client.get_iopub_msg(timeout=60)
        if message["parent_header"].get("msg_id") != request["header"]["msg_id"]:
            continue
        if message["content"].get("execution_state") == "idle":
            return outputs
        if message["msg_type"] in ("display_data", "execute_result", "error"):
            outputs.append(message["content"].get("data", message["content"]))


def texts(html: str, tag: str) -> list[str | None]:
    return [element.text for element in ElementTree.fromstring(html).iter(tag)]


def value(client: BlockingKernelClient, name: str, query: str) -> str | None:
    (shown,) = run(client, f"%%suppose {name}\n{query}")
    return texts(shown["text/html"], "td")[1]


def test_cells_share_a_session_with_python(kernel: BlockingKernelClient) -> None:
    assert run(kernel, "%%suppose\ninput price = 10\nprofit = (price - 4) * (100 - 5 * price)") == []
    first, second = run(kernel, "%%suppose\nsolve profit\ngoal profit = 1000 via price")
    assert texts(first["text/html"], "td") == ["profit", "300"]
    assert texts(first["text/html"], "b") == ["exact"]
    assert "There is no answer. This is proved." in texts(second["text/html"], "div")
    (shown,) = run(kernel, "session.set('price', 8); session.query('solve profit')")
    assert texts(shown["text/html"], "td") == ["profit", "240"]


@pytest.mark.parametrize("has_identities", [True, False])
def test_a_cell_that_is_run_again_replaces_itself(kernel: BlockingKernelClient, has_identities: bool) -> None:
    name = f"again_{has_identities}"
    first, second = ("one", "two") if has_identities else (None, None)
    run(kernel, f"%%suppose {name}\ninput a = 1", first)
    run(kernel, f"%%suppose {name}\nb = 2 * a", second)
    assert run(kernel, f"%%suppose {name}\ninput a = 5", first) == []
    assert run(kernel, f"%%suppose {name}\nb = 3 * a", second) == []
    assert value(kernel, name, "solve b") == "15"
    (error,) = run(kernel, f"%%suppose {name}\nb = 4 * typo", second)
    assert "`typo` is not declared" in error["traceback"][0]
    assert value(kernel, name, "solve b") == "15"


def test_a_plot_shows_its_chart(kernel: BlockingKernelClient) -> None:
    (shown,) = run(kernel, "%%suppose drawn\ncost ~ pert(10, 20, 60)\nplot sample 500 of cost seed 1")
    assert "p95 = " in shown["image/svg+xml"]
    assert shown["image/svg+xml"] in shown["text/html"]


def test_labels_stay_text() -> None:
    label = "<script>alert(1)</script> & $x$"
    session = suppose.Session()
    session.set_data({"item": [label, "b"], "cost": [1, 2]}, by="item")
    for query in ["solve cost", "solve cost by item", "plot solve cost"]:
        page = ElementTree.fromstring(session.query(query)._repr_html_())
        assert not [element for element in page.iter() if element.tag.endswith("script")]
        assert label in "".join(page.itertext())
