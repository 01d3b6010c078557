import pytest
from harness import Broker


@pytest.fixture
def start(tmp_path):
    """Starts brokers with the given flags, and kills those that are left at the end of the test."""
    started = []

    def start_one(*flags, directory=tmp_path / "broker"):
        started.append(Broker(directory, tmp_path / "broker.log", *flags))
        return started[-1]

    yield start_one
    for broker in started:
        broker.kill()


@pytest.fixture
def broker(start):
    return start()
