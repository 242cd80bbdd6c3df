"""Spreads a sweep and a large sample over Dask workers, and gets the very rows of a single process.

Run `python examples/cluster.py` for a cluster on this machine, or give a scheduler's address.
"""

import sys
from collections.abc import Sequence

import pandas
from distributed import Client

import suppose

MODEL = """
input reserve = 250
claims ~ poisson(40)
size ~ lognormal(1.5, 0.3)
loss = claims * size
"""


def ask(session: suppose.Session, query: str) -> pandas.DataFrame:
    answer = session.query(query)
    if answer.status != "ok":
        raise RuntimeError(str(answer))
    return answer.to_pandas()


def gather(client: Client, session: suppose.Session, queries: Sequence[str]) -> pandas.DataFrame:
    # The session is pickled once, with any files that it read. Under a key made from its content, Dask could wait for
    # ever on an earlier copy that it is still releasing.
    shared = client.scatter(session, broadcast=True, hash=False)
    frames: list[pandas.DataFrame] = client.gather([client.submit(ask, shared, query) for query in queries])
    return pandas.concat(frames, ignore_index=True)


def sample(client: Client, session: suppose.Session, items: str, count: int, seed: int, parts: int) -> pandas.DataFrame:
    """A draw depends only on the seed and its number, so `skip` gives each part its own stretch."""
    size = -(-count // parts)
    queries = [f"sample {min(size, count - at)} of {items} seed {seed} skip {at}" for at in range(0, count, size)]
    return gather(client, session, queries)


def sweep(client: Client, session: suppose.Session, name: str, values: Sequence[float], query: str) -> pandas.DataFrame:
    """With a seed in the query, every value takes the same draws."""
    return gather(client, session, [f"sweep {name} in {{{value!r}}}: {query}" for value in values])


def main() -> None:
    session = suppose.Session(threads=1)
    session.run(MODEL)
    with Client(sys.argv[1]) if sys.argv[1:] else Client(host="127.0.0.1", dashboard_address=None) as client:
        print(sample(client, session, "claims, loss", 1_000_000, seed=1, parts=8).describe())
        print(sweep(client, session, "reserve", range(200, 501, 50), "prob loss > reserve draws 200_000 seed 1"))


if __name__ == "__main__":
    main()
