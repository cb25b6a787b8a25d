import random

from gateway.dav.validators import derived_tag, derived_tags, write_date


def test_a_listing_gives_each_file_the_tag_that_a_get_does():
    draw = random.Random(1).randrange
    files = [(0, 0), *((draw(2**33), draw(2**50)) for _ in range(500))]
    dates, lengths = [write_date(date) for date, _ in files], [str(size) for _, size in files]
    assert derived_tags(dates, lengths) == [derived_tag(*each) for each in files]


def test_an_odd_date_or_size_spoils_no_other_tag():
    dates = ["Thu, 01 Jan 1970 00:01:00 GMT", "Thu, 1 Jan 1970 01:01:00 +0100", "never"]
    assert derived_tags(dates, ["16", "", "1"]) == ['"3c-10"', '"3c-0"', '"0-1"']
