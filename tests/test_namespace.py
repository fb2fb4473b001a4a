"""The public names are those that the manual documents, no more and no fewer."""

import importlib
import inspect
import json
import pkgutil
import re

import pytest

import nbodykit_hermes
from tests.manual import DOCS, ROOT

PACKAGE = nbodykit_hermes.__name__
SUBMODULES = [
    each.name
    for each in pkgutil.walk_packages(nbodykit_hermes.__path__, f"{PACKAGE}.")
    if "._" not in each.name
]


def documented():
    """The names on the page of the API, by module."""
    _, *parts = re.split(r"\.\. module:: (\S+)", (DOCS / "api.md").read_text())
    entries = [set(re.findall(r"\.\. auto\w+:: (\w+)", text)) for text in parts[1::2]]
    return dict(zip(parts[::2], entries, strict=True))


def is_ours(value):
    return getattr(value, "__module__", "").partition(".")[0] == PACKAGE


@pytest.mark.parametrize("name", [PACKAGE, *SUBMODULES])
def test_modules_offer_what_the_api_lists(name):
    module, api = importlib.import_module(name), documented()
    exported = set(getattr(module, "__all__", ()))
    if name in api:
        assert {each for each in exported if f"{name}.{each}" not in api} == api[name]
    else:  # a folder of the package, which passes some of its names up
        assert exported <= api[PACKAGE]
    if hasattr(module, "__path__"):
        visible = {each for each in vars(module) if f"{name}.{each}" not in SUBMODULES}
        assert {each for each in visible if not each.startswith("_")} <= exported


def undocumented(kind, names):
    """Those of a class's names that have no docstring, and are not in its own or in the API."""
    text = kind.__doc__ + (DOCS / "api.md").read_text()

    def has_docstring(name):
        member = getattr(kind, name, None)
        return (inspect.isroutine(member) or isinstance(member, property)) and inspect.getdoc(
            member
        )

    public = (name for name in names if not name.startswith("_"))
    return [n for n in public if not has_docstring(n) and not re.search(rf"\b{n}\b", text)]


def test_the_members_of_classes_are_documented():
    kinds = [getattr(nbodykit_hermes, name) for name in nbodykit_hermes.__all__]
    missing = {
        kind: undocumented(kind, [n for base in kind.__mro__ if is_ours(base) for n in vars(base)])
        for kind in filter(inspect.isclass, kinds)
    }
    assert {kind: names for kind, names in missing.items() if names} == {}


@pytest.mark.parametrize("name", ["xi", "q", "cells", "ensemble"])
def test_the_attributes_of_results_are_documented(name):
    path = ROOT / "tests" / "algorithms" / "saved" / f"v1-{name}.json"
    kind = getattr(nbodykit_hermes, json.loads(path.read_text())["algorithm"])
    assert undocumented(kind, vars(kind.load(path))) == []
