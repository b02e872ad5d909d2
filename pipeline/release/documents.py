"""The documents of a release: the dataset card README.md, CITATION.cff and croissant.json.

They follow Hugging Face's dataset card, the Citation File Format (CFF) 1.2.0, and MLCommons'
Croissant 1.0.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd
import yaml
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from packaging.licenses import InvalidLicenseExpression, canonicalize_license_expression

from flight.errors import InputError
from flight.log.schema import CORE_COLUMNS, UNITS
from pipeline.release.manifest import INDEX, METRICS, SAMPLES, About, Manifest
from pipeline.reports.pages import TEMPLATES
from pipeline.reports.tables import markdown_text

# --------------------------------------------------------------------------------------------------
# Authors
# --------------------------------------------------------------------------------------------------

LEGAL_FORM = re.compile(
    r"[ ,](?:(?i:inc|incorporated|ltd|limited|llc|llp|l\.l\.c|plc|corp|corporation|gmbh|pty|pte|"
    r"s\.?r\.?l|s\.p\.a|s\.r\.o|sarl)|Co|AG|AB|AS|ApS|A/S|Oy|BV|NV|SA|SAS|SE|KG|B\.V|N\.V|S\.A|"
    r"S\.A\.S|S\.L|K\.K|e\.V)\.?$"
)
ORGANISATION_WORD = re.compile(
    r"\b(?:universi\w+|institut\w*|istituto|laborato\w+|labs?|department|dept|faculty|school|"
    r"college|cent(?:er|re)|group|team|consortium|foundation|agency|society|company|robotics|"
    r"systems|technolog\w+|research|engineering|aerospace|polytechni\w+|politecnico|hochschule)\b"
    r"|\b(?-i:TU|ETH|EPFL|MIT|NASA|DLR|CNRS|KTH)\b|[&\d]",
    re.IGNORECASE,
)
NAME_SUFFIX = re.compile(r"(?:Jr|Sr|II|III|IV)\.?")


class Author(NamedTuple):
    """A person, whose `name` is the family name, or an organisation, which has no `given` names."""

    name: str
    given: str = ""
    suffix: str = ""

    def __str__(self) -> str:
        return ", ".join(part for part in self if part)


def _parse_author(text: str) -> Author:
    """Read "Family, Given" as a person, and anything else as an organisation.

    A legal form such as Inc., or a word such as University, marks an organisation even with a
    comma. As in BibTeX, a name in braces is never split.
    """
    text = " ".join(text.split())
    if text.startswith("{") and text.endswith("}"):
        return Author(text[1:-1].strip())
    if LEGAL_FORM.search(text) or ORGANISATION_WORD.search(text):
        return Author(text)
    family, *rest = map(str.strip, text.split(","))
    suffixes = [part for part in rest if NAME_SUFFIX.fullmatch(part)]
    given = [part for part in rest if part and part not in suffixes]
    if family and len(given) == 1:
        return Author(family, given[0], " ".join(suffixes))
    return Author(text)


def parse_authors(texts: list[str]) -> list[Author]:
    """Return each author once, as a citation file demands."""
    return [author for author in dict.fromkeys(map(_parse_author, texts)) if author.name]


# --------------------------------------------------------------------------------------------------
# Licences
# --------------------------------------------------------------------------------------------------

WEB_ADDRESS = re.compile(r"https?://\S+")
# The Citation File Format 1.2.0 knows only the ids of 2021. These usual ones are among them.
KNOWN_TO_CFF = re.compile(
    r"CC-BY(-NC)?(-SA|-ND)?-[34]\.0|CC0-1\.0|ODbL-1\.0|ODC-By-1\.0|PDDL-1\.0|MIT|Apache-2\.0|"
    r"BSD-[23]-Clause|CDLA-(Permissive|Sharing)-1\.0|[AL]?GPL-3\.0-(only|or-later)|MPL-2\.0"
)


def _is_web_address(text: str) -> bool:
    """Whether a text is an http or https URL."""
    return bool(WEB_ADDRESS.fullmatch(text))


def checked_licence(text: str | None) -> str | None:
    """Return a licence as a URL, or as an SPDX id in its canonical spelling."""
    if text is None or _is_web_address(text):
        return text
    try:
        if len(text.split()) == 1:
            return str(canonicalize_license_expression(text)).strip("()")
    except InvalidLicenseExpression:
        pass
    raise InputError(
        f"--license {text[:60]!r} is not known; give an SPDX id such as CC-BY-4.0, or a URL."
    )


def _licence_url(licence: str | None) -> str | None:
    """Return where a licence's text is. A lab's own `LicenseRef-` has no known address."""
    if not licence or licence.startswith("LicenseRef-"):
        return None
    return (
        licence if _is_web_address(licence) else f"https://spdx.org/licenses/{licence.rstrip('+')}"
    )


def _cff_entry(licence: str | None) -> dict[str, str | None]:
    """Return the licence for CITATION.cff: by its id if CFF knows that, and else by its URL."""
    if licence and KNOWN_TO_CFF.fullmatch(licence):
        return {"license": licence}
    return {"license-url": _licence_url(licence)}


# --------------------------------------------------------------------------------------------------
# The meaning of a log's columns
# --------------------------------------------------------------------------------------------------

HEADING, WORLD = "heading", "world"

# A name with {} stands for both axes. Each has its frame, and its meaning or formula.
_BY_PATTERN = {
    "t": ("", "Time from the start; row k is at 0.02·k"),
    "u_{}": (HEADING, "The outer command. In an imported flight, u = cmd."),
    "du_{}": (HEADING, "The adaptive law's adjustment δu; 0 without adaptation"),
    "cmd_a{}": (
        HEADING,
        "What was sent from t on: u + δu after the tilt limit and rounding, as g·tan(pitch) on x "
        "and −g·tan(roll)/cos(pitch) on y. Own loop: u + δu at t, less what a limit cut off.",
    ),
    "a{}": (
        HEADING,
        "Measured acceleration. Flown: the same formula on the measured tilt − 0.3/s·v + a "
        "Kalman filter's disturbance. Imported: a logged field, that formula alone, or the "
        "position's second derivative, as `source.acceleration_from` in the log's metadata says. "
        "Own loop: what that loop gave, resampled.",
    ),
    "model_a{}": (HEADING, "The reference model: m[k+1] = β·m[k] + α·u[k], without delay"),
    "{}": (WORLD, "Position"),
    "z": (WORLD, "Height"),
    **dict.fromkeys(("roll", "pitch", "yaw"), (WORLD, "ZYX Euler angle")),
    "v{}": (
        WORLD,
        "Velocity: a Kalman filter's if flown, or a 0.2 s Savitzky-Golay derivative if imported",
    ),
    "pendulum_{}": (WORLD, "The pendulum's centre of mass − the vehicle's position"),
    "target_{}": (WORLD, "The wanted position"),
    "target_pendulum_{}": (WORLD, "The wanted lean: the path's acceleration / (g/ℓ + ω²)"),
    "feedforward_{}": (HEADING, "The part of u that depends on no measurement"),
    "phase": ("", "The part of the task"),
    "saturated_{}": ("", "The command was at the tilt limit"),
    "pose_age_s": ("", "The age of the newest pose"),
    "tick_compute_s": ("", "How long the tick took"),
    "tick_late_s": ("", "How late the tick began"),
    "battery_percent": ("", "The charge, as last reported"),
    "engagement": ("", "The share of δu that the operator or an own loop applied; null in a pause"),
    "guard_share": ("", "The share of δu that the guard let through"),
    "guard_tripped": ("", "Whether the guard had switched adaptation off"),
    "learning": ("", "Own loop: whether the law learned"),
    "airborne": ("", "False where an import found the vehicle on the ground"),
    "valid": ("", "Whether the row can be used"),
}
MEANINGS = {name.format(axis): text for name, text in _BY_PATTERN.items() for axis in "xy"}


# --------------------------------------------------------------------------------------------------
# The documents
# --------------------------------------------------------------------------------------------------

# How far a reproduced metric may be from the released one. Chosen by judgement; the card states it.
RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE = 1e-3, 1e-6
LISTED_FLIGHTS = 50
ANONYMOUS = Author("anonymous")
PARQUET = "application/x-parquet"
CROISSANT_TERMS = (
    *("citeAs", "column", "extract", "field", "fileObject", "fileProperty", "fileSet", "format"),
    *("includes", "isLiveDataset", "jsonPath", "key", "md5", "parentField", "path", "recordSet"),
    *("references", "regex", "repeated", "replace", "samplingRate", "separator", "source"),
    *("subField", "transform", "equivalentProperty"),
)


def _author_names(about: About) -> str:
    return "; ".join(map(str, parse_authors(about.authors)))


def _citation(about: About) -> str:
    parts = [_author_names(about), about.title, f"Version {about.version}", about.date]
    sentences = [f"{part.rstrip('.')}." for part in parts if part]
    return " ".join([*sentences, about.url] if about.url else sentences)


def card(manifest: Manifest, index: pd.DataFrame, columns: Sequence[str]) -> bytes:
    """Return README.md, with the header that Hugging Face reads."""
    about = manifest.about
    header: dict[str, Any] = {"pretty_name": re.sub(r"[<>\[\]\s]+", " ", about.title)}
    if about.license:
        header["license"] = "other" if _is_web_address(about.license) else about.license.lower()
    header["configs"] = [
        {"config_name": SAMPLES, "data_files": f"{SAMPLES}/*.parquet", "default": True},
        *({"config_name": n.removesuffix(".parquet"), "data_files": n} for n in (INDEX, METRICS)),
    ]
    environment = Environment(
        loader=FileSystemLoader(TEMPLATES),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["text"] = markdown_text
    text = environment.get_template("card.md").render(
        header=yaml.safe_dump(header, sort_keys=False, allow_unicode=True),
        about=about,
        manifest=manifest,
        authors=_author_names(about),
        citation=_citation(about),
        kinds=Counter(index["kind"]),
        flights=index[:LISTED_FLIGHTS].to_dict("records"),
        columns=[(name, UNITS[name], *MEANINGS[name]) for name in columns],
        tolerances=(RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE),
    )
    return text.encode()


def _cff_author(author: Author) -> dict[str, str]:
    if not author.given:
        return {"name": author.name}
    person = {"family-names": author.name, "given-names": author.given}
    return person | {"name-suffix": author.suffix} if author.suffix else person


def citation_file(about: About) -> bytes:
    """Return CITATION.cff. The format requires an author, so the default is "anonymous"."""
    content = {
        "cff-version": "1.2.0",
        "message": "If you use this dataset, please cite it.",
        "type": "dataset",
        "title": about.title,
        "version": about.version,
        "authors": [_cff_author(one) for one in parse_authors(about.authors) or [ANONYMOUS]],
        "abstract": about.description,
        "date-released": about.date,
        "url": about.url,
        **_cff_entry(about.license),
    }
    given_only = {key: value for key, value in content.items() if value}
    return yaml.safe_dump(given_only, sort_keys=False, allow_unicode=True).encode()


def _croissant_field(
    records: str, name: str, kind: str, source: dict[str, Any], text: str = ""
) -> dict[str, Any]:
    data_type = {"f": "sc:Float", "b": "sc:Boolean"}.get(kind, "sc:Text")
    field = {"@type": "cr:Field", "@id": f"{records}/{name}", "name": name, "dataType": data_type}
    return (
        field
        | {"source": {"extract": {"column": name}} | source}
        | ({"description": text} if text else {})
    )


def croissant(manifest: Manifest, tables: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
    """Return Croissant 1.0 metadata for the tables, by file name, and for the samples."""
    about, logs = manifest.about, {"fileSet": {"@id": "logs"}}
    fields = {
        (records := file.removesuffix(".parquet")): [
            _croissant_field(records, name, kind.kind, {"fileObject": {"@id": file}})
            for name, kind in table.dtypes.items()
        ]
        for file, table in tables.items()
    }
    fields["samples"] = [
        _croissant_field("samples", "file", "O", logs | {"extract": {"fileProperty": "filename"}}),
        *(
            _croissant_field(
                "samples",
                name,
                "b" if name == "valid" else "f",
                logs,
                f"{MEANINGS[name][1]} ({UNITS[name]})",
            )
            for name in CORE_COLUMNS
        ),
    ]
    files = [
        {"@type": "cr:FileObject", "@id": name, "name": name, "contentUrl": name}
        | {"encodingFormat": PARQUET, "sha256": manifest.files[name].sha256}
        for name in tables
    ]
    context = {
        "@language": "en",
        "@vocab": "https://schema.org/",
        "sc": "https://schema.org/",
        "cr": "http://mlcommons.org/croissant/",
        "rai": "http://mlcommons.org/croissant/RAI/",
        "dct": "http://purl.org/dc/terms/",
        "conformsTo": "dct:conformsTo",
        "dataType": {"@id": "cr:dataType", "@type": "@vocab"},
        **{term: {"@id": f"cr:{term}", "@type": "@json"} for term in ("data", "examples")},
        **{term: f"cr:{term}" for term in CROISSANT_TERMS},
    }
    content = {
        "@context": context,
        "@type": "sc:Dataset",
        "conformsTo": "http://mlcommons.org/croissant/1.0",
        "name": re.sub(r"[^A-Za-z0-9]+", "-", about.title).strip("-")[:200] or "flights",
        "description": about.description or about.title,
        "version": about.version,
        "license": _licence_url(about.license) or about.license,
        "url": about.url,
        "creator": [
            {"@type": "sc:Person" if author.given else "sc:Organization", "name": str(author)}
            for author in parse_authors(about.authors)
        ],
        "datePublished": about.date,
        "citeAs": _citation(about),
        "distribution": [
            *files,
            {
                "@type": "cr:FileSet",
                "@id": "logs",
                "name": "logs",
                "encodingFormat": PARQUET,
                "includes": "logs/*.parquet",
            },
        ],
        "recordSet": [
            {"@type": "cr:RecordSet", "@id": name, "name": name, "field": each}
            for name, each in fields.items()
        ],
    }
    return {key: value for key, value in content.items() if value}
