"""The public names, and their docstrings."""

import inspect
import re

import public
from nptf_rs.arguments.glossary import undescribed
from workloads import ROOT


def test_every_public_argument_is_described():
    assert {name: left for name, each in public.callables() if (left := undescribed(each))} == {}


def test_a_missing_description_is_noticed():
    def function(width, height, *more):
        """Mentions `width`.

        Args:
            height: In degrees.
        """

    assert undescribed(function) == ["width", "more"]


def test_every_public_name_has_a_docstring_and_is_on_the_api_page():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for module in public.MODULES:
        for name, value in public.names(module):
            assert re.search(rf"\b{name.rpartition('.')[2]}\b", page), name
            assert not inspect.getdoc(value).startswith(f"{value.__name__}("), name
            for member in public.members(value):
                assert inspect.getdoc(getattr(value, member)), (name, member)
