import pytest

from tests.support.broker import MOSQUITTO, Broker, Listener


@pytest.fixture
def broker():
    with Broker() as running:
        yield running


@pytest.fixture
def mosquitto(broker):
    if not MOSQUITTO:
        pytest.skip("needs mosquitto: amqtt mishandles retained messages, and keeps no sessions")
    return broker


@pytest.fixture
def listener(broker):
    with Listener(broker.port, session="listener" if MOSQUITTO else "") as listening:
        yield listening
