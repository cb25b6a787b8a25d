from ipaddress import ip_network

import pytest

from gateway.forwarding import Client, direct_client, forwarded_client
from gateway.refusals import Refusal

TRUSTED = (ip_network("127.0.0.1"), ip_network("198.51.100.0/24"))
PROXY = Client("127.0.0.1", "http", "inner", True)


def test_only_a_listed_peer_is_a_proxy():
    assert direct_client("::ffff:127.0.0.1", False, "Inner", TRUSTED) == PROXY
    assert direct_client("127.0.0.2", True, "gw", TRUSTED) == Client("127.0.0.2", "https", "gw")


@pytest.mark.parametrize(
    ("headers", "address"),
    [
        ([], "127.0.0.1"),
        (["192.0.2.1"], "192.0.2.1"),
        (["203.0.113.9, 192.0.2.1, 198.51.100.7"], "192.0.2.1"),
        (["not an address", "192.0.2.1:5000"], "192.0.2.1"),
        (["[2001:DB8::1]:443"], "2001:db8::1"),
        (["198.51.100.8, 198.51.100.7"], "198.51.100.8"),
    ],
)
def test_the_address_is_the_first_stranger_from_the_right(headers, address):
    assert forwarded_client(PROXY, TRUSTED, headers, [], []).ip == address


def test_the_nearest_proxy_gives_protocol_and_host():
    client = forwarded_client(PROXY, TRUSTED, [], ["http, HTTPS"], ["lie", "files.example"])
    assert (client.protocol, client.host) == ("https", "files.example")


@pytest.mark.parametrize("headers", [(["unknown"], [], []), ([], ["ftp"], []), ([], [], ["a/b"])])
def test_nonsense_from_a_proxy_is_refused(headers):
    with pytest.raises(Refusal) as refused:
        forwarded_client(PROXY, TRUSTED, *headers)
    assert refused.value.status == 400
