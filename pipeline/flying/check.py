"""The result of one check before take-off."""

from typing import NamedTuple


class Check(NamedTuple):
    """One line of the checklist, and a line for each warning. A warning stops no flight."""

    name: str
    passed: bool
    detail: str
    warnings: tuple[str, ...] = ()

    def __str__(self) -> str:
        lines = [("ok" if self.passed else "FAIL", self.detail)]
        lines += [("warn", warning) for warning in self.warnings]
        return "\n".join(f"{mark:4}  {self.name:11}  {text}" for mark, text in lines)
