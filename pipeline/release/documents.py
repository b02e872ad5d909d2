"""The dataset card, the citation file and the Croissant metadata."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import yaml
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from flight.log.schema import CORE_COLUMNS, UNITS
from pipeline.release.authors import Author, parse_authors
from pipeline.release.columns import MEANINGS
from pipeline.release.licences import cff_entry, is_web_address, licence_url
from pipeline.release.manifest import INDEX, METRICS, SAMPLES, About, Manifest
from pipeline.reports.markup import markdown_text
from pipeline.reports.pages import TEMPLATES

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
        header["license"] = "other" if is_web_address(about.license) else about.license.lower()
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
    """Return CITATION.cff. The format needs an author, and has "anonymous" for want of one."""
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
        **cff_entry(about.license),
    }
    given_only = {key: value for key, value in content.items() if value}
    return yaml.safe_dump(given_only, sort_keys=False, allow_unicode=True).encode()


def _field(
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
            _field(records, name, kind.kind, {"fileObject": {"@id": file}})
            for name, kind in table.dtypes.items()
        ]
        for file, table in tables.items()
    }
    fields["samples"] = [
        _field("samples", "file", "O", logs | {"extract": {"fileProperty": "filename"}}),
        *(
            _field(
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
        "license": licence_url(about.license) or about.license,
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
