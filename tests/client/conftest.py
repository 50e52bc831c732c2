import pytest

from tests.client.served import FILES
from tests.network import FileNetwork


@pytest.fixture(scope="package")
def net(tmp_path_factory):
    with FileNetwork(tmp_path_factory.mktemp("gateway"), FILES) as net:
        yield net
