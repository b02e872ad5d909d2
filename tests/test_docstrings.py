"""Every public name has an example, and it runs."""

import doctest
import importlib
import re

import pytest

from tests.support import ROOT

PACKAGES = ("lipflight", "flight", "analysis", "pipeline")


def public_names():
    for path in sorted(file for name in PACKAGES for file in (ROOT / name).rglob("*.py")):
        if listed := re.search(r"^__all__ = \[(.*?)\]", path.read_text(), re.DOTALL | re.MULTILINE):
            module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
            for name in re.findall(r"\w+", listed[1]):
                yield name, module.removesuffix(".__init__")


HOMES = dict(public_names())


def run_example(text, name, names):
    example = doctest.DocTestParser().get_doctest(text, dict(names), name, None, 0)
    report = []
    failed, attempted = doctest.DocTestRunner().run(example, out=report.append)
    assert attempted
    assert not failed, "".join(report)


@pytest.mark.parametrize("name", HOMES)
def test_the_example_of_a_public_name(name, workspace):
    public = getattr(importlib.import_module(HOMES[name]), name)
    run_example(public.__doc__, name, vars(importlib.import_module(public.__module__)))


def test_the_example_of_the_package(workspace):
    run_example(importlib.import_module("lipflight").__doc__, "lipflight", {})


def test_the_manual_names_each():
    named = set(re.findall(r"`(?:lipflight\.)?(\w+)", (ROOT / "docs/python.md").read_text()))
    assert HOMES.keys() <= named
