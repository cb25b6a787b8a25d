from hypothesis import given
from hypothesis import strategies as st

from gateway.paths import RESERVED, Target, parse_target, within
from gateway.urls import SHARED, UrlMap

paths = st.lists(st.sampled_from(["a", "b", "a b", "é%", "#?", "\udcff"]), max_size=3).map(tuple)
maps = st.builds(UrlMap, paths, paths, st.sampled_from([(), (*SHARED, "0a1b")]))


def way_in(urls, url):
    target = urls.below_base(parse_target(url))
    return target and urls.canonical(target)


@given(maps, paths, st.booleans())
def test_a_url_leads_back_to_its_path(urls, seen, slash):
    path = urls.root + seen
    assert way_in(urls, urls.href(path, slash)) == Target(path, slash or not seen)


@given(maps, paths)
def test_no_url_leads_outside_the_root_and_none_names_what_is_there(urls, path):
    found = way_in(urls, UrlMap().href(path))
    assert found is None or within(found.path, urls.root)
    if not within(path, urls.root):
        assert (urls.href(path), urls.show(path), urls.name(path)) == (urls.top, "/", "")


def test_the_reserved_name_is_no_file_under_any_root():
    urls = UrlMap(("files",), ("customers", "acme"))
    assert way_in(urls, f"/files/{RESERVED}/x") is None
    assert way_in(urls, "/filesystem/x") is None
    assert urls.own("api/me") == "/files/.davgate/api/me"


def test_what_a_root_leaves_of_some_folders():
    urls = UrlMap(root=("a", "b"))
    assert urls.reachable([(), ("a",), ("a", "c"), ("a", "b", "d")]) == [
        ("a", "b"),
        ("a", "b", "d"),
    ]
