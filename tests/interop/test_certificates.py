"""Certificates of every kind that the openssl program makes, at both ends of a connection."""

import ssl
import subprocess

import pytest
import redis

from conftest import free_port

P256 = "-newkey ec -pkeyopt ec_paramgen_curve:P-256"
P521 = "-newkey ec -pkeyopt ec_paramgen_curve:P-521"
PSS = "-newkey rsa-pss -pkeyopt rsa_keygen_bits:2048"
PSS_SHA384 = f"{PSS} -pkeyopt rsa_pss_keygen_md:sha384 -pkeyopt rsa_pss_keygen_mgf1_md:sha384"
AUTHORITY = "basicConstraints=critical,CA:TRUE"
REFUSED = (redis.ConnectionError, ssl.SSLError)


class Office:
    """Makes certificates in the server's folder, and connects with them."""

    def __init__(self, client, folder):
        self.client, self.folder, self.port = client, folder, free_port()

    def openssl(self, line):
        subprocess.run(["openssl", *line.split()], cwd=self.folder, check=True, capture_output=True)

    def self_signed(self, name, key=P256, subject=None):
        self.openssl(f"req -x509 {key} -nodes -subj /CN={subject or name} -keyout {name}.key -out {name}.crt")

    def issue(self, name, issuer, key=P256, extension=None, options=""):
        """Without an extension, OpenSSL 3.0 makes version 1."""
        self.openssl(f"req -new {key} -nodes -subj /CN={name} -keyout {name}.key -out {name}.csr")
        if extension:
            (self.folder / "extensions").write_text(extension)
            options += " -extfile extensions"
        self.openssl(f"x509 -req -in {name}.csr -CA {issuer}.crt -CAkey {issuer}.key {options} -out {name}.crt")

    def join(self, name, *parts):
        (self.folder / f"{name}.crt").write_text("".join((self.folder / f"{part}.crt").read_text() for part in parts))

    def serve(self, own, trusted):
        files = f"tls-cert-file {own}.crt tls-key-file {own}.key tls-ca-cert-file {trusted}.crt"
        self.client.execute_command(f"CONFIG SET tls-port {self.port} {files}")

    def whoami(self, own, trusted):
        files = {"ssl_ca_certs": f"{trusted}.crt", "ssl_certfile": f"{own}.crt", "ssl_keyfile": f"{own}.key"}
        paths = {option: str(self.folder / name) for option, name in files.items()}
        with redis.Redis("127.0.0.1", self.port, ssl=True, ssl_check_hostname=False, retry=None, **paths) as app:
            return app.acl_whoami()


@pytest.fixture
def office(client, tmp_path):
    return Office(client, tmp_path)


@pytest.mark.parametrize(
    ("key", "options"),
    [
        (P256, ""),
        (P521, ""),
        (P521, "-sha512"),
        (PSS, ""),
        (PSS_SHA384, ""),
        ("-newkey rsa:2048", "-sigopt rsa_padding_mode:pss"),
        ("-newkey ed25519", ""),
    ],
)
def test_each_kind_of_key_works_and_cannot_be_forged(office, key, options):
    office.self_signed("root", key)
    office.self_signed("impostor", key, subject="root")
    office.issue("cache", "root", key, options=options)
    office.issue("forged", "impostor", options=options)
    office.serve("cache", "root")
    for version in ["TLSv1.3"] if "rsa-pss" in key else ["TLSv1.2", "TLSv1.3"]:
        office.client.config_set("tls-protocols", version)
        assert office.whoami("cache", "root") == "default"
        for name in ("forged", "impostor"):
            with pytest.raises(REFUSED):
                office.whoami(name, "root")


def test_one_self_signed_certificate_at_both_ends(office):
    office.self_signed("cache")
    office.serve("cache", "cache")
    assert office.whoami("cache", "cache") == "default"


def test_a_chain_is_completed_from_the_authorities(office):
    office.self_signed("root")
    office.issue("middle", "root", extension=AUTHORITY)
    office.issue("cache", "middle")
    office.join("both", "root", "middle")
    office.serve("cache", "both")
    assert office.whoami("cache", "root") == "default"


def test_the_usual_checks_hold_for_unusual_certificates(office):
    office.self_signed("root")
    office.issue("cache", "root")
    office.issue("middle", "root", extension=AUTHORITY)
    office.issue("expired", "root", options="-days -1")
    office.issue("signer", "root", extension=f"{AUTHORITY}\nkeyUsage=keyCertSign")
    office.issue("server", "root", extension=f"{AUTHORITY}\nextendedKeyUsage=serverAuth")
    for name, issuer in (("child", "middle"), ("usurper", "cache")):
        office.issue(name, issuer)
        office.join(name, name, issuer)
    office.serve("cache", "root")
    assert office.whoami("child", "root") == office.whoami("middle", "root") == "default"
    for name in ("expired", "signer", "server", "usurper"):
        with pytest.raises(REFUSED):
            office.whoami(name, "root")


def test_a_certificate_can_name_its_user(office):
    office.self_signed("root")
    office.issue("cache", "root")
    office.issue("shop", "root", extension="subjectAltName=URI:spiffe://nobody,URI:spiffe://till")
    for user in ("shop", "spiffe://till"):
        office.client.execute_command(f"ACL SETUSER {user} on +@all")
    office.serve("cache", "root")
    for field, user in (("off", "default"), ("URI", "spiffe://till"), ("CN", "shop")):
        office.client.config_set("tls-auth-clients-user", field)
        assert office.whoami("shop", "root") == user
    office.client.execute_command("ACL SETUSER shop off")
    assert office.whoami("shop", "root") == office.whoami("cache", "root") == "default"
    assert office.client.info("stats")["acl_access_denied_tls_cert"] == 2
