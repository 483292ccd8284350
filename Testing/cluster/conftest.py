"""A cluster of two processes, shared within a file, since workers take seconds to start."""

import socket

import pytest
from distributed import Client

from shapecomplex.compute.cluster.local import local_cluster


@pytest.fixture(scope="module")
def shared_cluster():
    with local_cluster(2) as address, Client(address, set_as_default=False) as client:
        yield client


@pytest.fixture
def client(shared_cluster):
    shared_cluster.wait_for_workers(2, timeout=60)  # one may just have been killed
    return shared_cluster


@pytest.fixture
def address(client):
    return client.scheduler.address


@pytest.fixture
def closed_port():
    with socket.socket() as reserved:  # bound, so that nobody else has it, but not listening
        reserved.bind(("127.0.0.1", 0))
        yield f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
