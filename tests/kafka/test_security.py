"""TLS, client certificates, SASL/PLAIN and read-only users."""

import confluent_kafka as confluent
import kafka
import pytest
from confluent_kafka.admin import AdminClient
from harness import PATIENCE, run


@pytest.fixture
def users(tmp_path):
    (tmp_path / "users").write_text("writer:s3cret:with colon\nreader:other\n")
    return tmp_path / "users"


def certificate(directory, name, issuer=None):
    """Makes NAME.crt, NAME.key, and NAME.pem with both."""
    files = {kind: directory / f"{name}.{kind}" for kind in ["crt", "key", "pem"]}
    signed = issuer and [
        "-CA",
        issuer["crt"],
        "-CAkey",
        issuer["key"],
        "-addext",
        "basicConstraints=CA:FALSE",
    ]
    request = (
        f"openssl req -x509 -newkey rsa:2048 -nodes -subj /CN={name} -addext subjectAltName=IP:127.0.0.1"
    )
    run(*request.split(), "-keyout", files["key"], "-out", files["crt"], *(signed or []))
    files["pem"].write_text(files["key"].read_text() + files["crt"].read_text())
    return {kind: str(path) for kind, path in files.items()}


def flags(settings):
    return [word for name, value in settings.items() for word in ["-X", f"{name}={value}"]]


def check_all_clients(broker, settings, **for_kafka_python):
    broker.kcat("-P", "-t", "secrets", *flags(settings), stdin=b"kcat\n")
    assert broker.produce("secrets", [b"confluent"], settings) == [1]
    producer = kafka.KafkaProducer(bootstrap_servers=broker.address, **for_kafka_python)
    assert producer.send("secrets", b"python").get(PATIENCE).offset == 2
    producer.close()
    assert [it.value() for it in broker.consume("secrets", 0, settings)] == [b"kcat", b"confluent", b"python"]


def check_kept_out(broker, settings):
    return broker.kcat("-L", "-m", "1", *flags(settings), code=1).stderr


def check_read_only(broker, settings):
    assert len(broker.consume("secrets", 0, settings)) == 3
    denied = confluent.KafkaError.TOPIC_AUTHORIZATION_FAILED
    assert broker.produce("secrets", [b"x"], settings)[0].code() == denied
    admin = AdminClient(broker.settings(settings))
    with pytest.raises(confluent.KafkaException) as refusal:
        admin.delete_topics(["secrets"])["secrets"].result()
    assert refusal.value.args[0].code() == denied
    assert admin.list_topics("new", timeout=PATIENCE).topics["new"].error


@pytest.mark.parametrize("protocol", ["SASL_PLAINTEXT", "SASL_SSL"])
def test_passwords(start, users, protocol):
    broker = start("--users", users, "--read-only", "reader", *["--tls"] * (protocol == "SASL_SSL"))
    trusted = str(broker.directory / "galop-certificate.pem") if protocol == "SASL_SSL" else None
    tls = {"ssl.ca.location": trusted} if trusted else {}

    def login(name, password):
        return {
            "security.protocol": protocol,
            "sasl.mechanism": "PLAIN",
            "sasl.username": name,
            "sasl.password": password,
            **tls,
        }

    check_all_clients(
        broker,
        login("writer", "s3cret:with colon"),
        security_protocol=protocol,
        ssl_cafile=trusted,
        sasl_mechanism="PLAIN",
        sasl_plain_username="writer",
        sasl_plain_password="s3cret:with colon",
    )
    check_read_only(broker, login("reader", "other"))
    assert b"password is wrong" in check_kept_out(broker, login("writer", "other"))
    check_kept_out(broker, {"security.protocol": protocol.removeprefix("SASL_"), **tls})
    assert "s3cret" not in broker.log.read_text()


def test_client_certificates(start, tmp_path):
    authority = certificate(tmp_path, "authority")
    own, writer, reader = (certificate(tmp_path, name, authority) for name in ["broker", "writer", "reader"])
    broker = start("--key-store", own["pem"], "--trust-store", authority["crt"], "--read-only", "reader")
    tls = {"security.protocol": "SSL", "ssl.ca.location": authority["crt"]}

    def showing(files):
        return {**tls, "ssl.certificate.location": files["crt"], "ssl.key.location": files["key"]}

    check_all_clients(
        broker,
        showing(writer),
        security_protocol="SSL",
        ssl_cafile=authority["crt"],
        ssl_certfile=writer["crt"],
        ssl_keyfile=writer["key"],
    )
    check_read_only(broker, showing(reader))
    for stranger in [{}, tls, showing(certificate(tmp_path, "stranger"))]:
        check_kept_out(broker, stranger)
