"""CITATION.cff is held to the format's own validator."""

import jsonschema
import pytest
import yaml
from cffconvert import Citation
from packaging.licenses import _spdx

from pipeline.release.documents import checked_licence, citation_file
from pipeline.release.manifest import About


def citation(**about):
    return citation_file(About(title="Flights", version="1.0", **about)).decode()


def test_it_is_valid_for_every_licence_that_is_accepted():
    Citation(citation(license="CDLA-Permissive-2.0", date="2026-01-02")).validate()
    # cffconvert checks its own schema again for each file, which would take minutes.
    schema = Citation(citation())._implementation._get_schema()
    validator = jsonschema.Draft7Validator(schema)
    for licence in [*_spdx.LICENSES, "Apache-2.0+", "(MIT)", "https://example.org/terms"]:
        content = yaml.safe_load(citation(license=checked_licence(licence)))
        validator.validate(content)
        assert content.keys() & {"license", "license-url"}
    Citation(citation(license=checked_licence("LicenseRef-ours"))).validate()


@pytest.mark.parametrize(
    "name",
    [
        "Acme, Inc.",
        "Acme Drones, LLC",
        "Rotor GmbH, Co. KG",
        "Acme, S.A.",
        "University of Example, Exampleton",
        "Dynamic Systems Lab, Toronto",
        "Doe, Roe & Poe",
        "Test lab",
    ],
)
def test_an_organisation_is_never_split(name):
    assert yaml.safe_load(citation(authors=[name]))["authors"] == [{"name": name}]


def test_people_have_their_names_apart_and_braces_make_an_organisation():
    authors = ["van Doe, J. A.", "Co, Jo", "Roe, Jo, Jr.", "{Doe, Roe}", "Co,  Jo", " "]
    text = citation(authors=authors, url="https://example.org")
    Citation(text).validate()
    assert yaml.safe_load(text)["authors"] == [
        {"family-names": "van Doe", "given-names": "J. A."},
        {"family-names": "Co", "given-names": "Jo"},
        {"family-names": "Roe", "given-names": "Jo", "name-suffix": "Jr."},
        {"name": "Doe, Roe"},
    ]
