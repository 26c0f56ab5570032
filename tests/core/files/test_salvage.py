import pytest

from xneuro import DataWarning, FormatError
from xneuro.core.files.salvage import open_each


def open_number(text):
    if not text.isdigit():
        raise FormatError(f"{text} is damaged.")
    return int(text)


@pytest.mark.parametrize("threads", [1, 4])
def test_a_damaged_item_is_a_warning(threads):
    with pytest.warns(DataWarning, match=r"^b is damaged\. It is left out$"):
        assert open_each("1b3", open_number, "It is left out", threads=threads) == [1, 3]


def test_the_first_error_is_raised_if_nothing_opens():
    with pytest.raises(FormatError, match="a is damaged"):
        open_each("ab", open_number, "It is left out")


def test_a_required_item_must_open():
    with pytest.raises(FormatError, match="c is damaged"):
        open_each("1bc", open_number, "It is left out", is_required="c".__eq__)
