"""The Dask example, on a cluster of processes that listens on loopback only."""

import pandas
from distributed import Client, LocalCluster

import cluster
import suppose


def test_workers_give_exactly_the_rows_of_one_process() -> None:
    session = suppose.Session(threads=1)
    session.run(cluster.MODEL)
    query = "prob loss > reserve draws 2000 seed 3"
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as local,
        Client(local) as client,
    ):
        drawn = cluster.sample(client, session, "claims, loss", 10_001, seed=3, parts=7)
        swept = cluster.sweep(client, session, "reserve", [200, 250.5, 300], query)
    alone = session.query("sample 10001 of claims, loss seed 3").to_pandas()
    pandas.testing.assert_frame_equal(drawn, alone, check_exact=True)
    alone = session.query(f"sweep reserve in {{200, 250.5, 300}}: {query}").to_pandas()
    pandas.testing.assert_frame_equal(swept, alone, check_exact=True)
