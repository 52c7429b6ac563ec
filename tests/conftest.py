import os

import pytest
from dask.distributed import Client, LocalCluster
from hypothesis import HealthCheck, settings

# The object storage test talks to a server on this machine, and must look for no other.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="module")
def client():
    options = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            host="127.0.0.1",
            processes=True,
            dashboard_address=None,
            scheduler_kwargs=options,
            n_workers=2,
        ) as cluster,
        Client(cluster) as connected,
    ):
        yield connected
