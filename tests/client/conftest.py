import pytest

from tests.client.served import FILES
from tests.support import (
    Network,
)


@pytest.fixture(scope="package")
def net(tmp_path_factory):
    with Network(tmp_path_factory.mktemp("gateway"), FILES) as net:
        yield net
