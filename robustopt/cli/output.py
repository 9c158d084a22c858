"""A command's result as a table, JSON, CSV or a picture."""

import csv
import io
import json
import math
import os
import re
import shutil
import sys
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from robustopt.core.errors import InputError

Row = dict[str, Any]

_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


@dataclass(frozen=True)
class Report:
    """What a command found."""

    heading: list[str]
    facts: Row  # the inputs and single figures, for JSON
    rows: list[Row]  # for JSON and CSV
    formats: dict[str, str]  # the columns to print, each with its format; "" for text
    draw: Callable[[Any], object]  # onto a matplotlib figure
    footnotes: list[str] = field(default_factory=list)
    printed: list[Row] | None = None  # a digest to print in place of the rows


@dataclass(frozen=True)
class Output:
    """Where a report goes."""

    as_json: Annotated[bool, Option("--json", help="Print JSON in place of the table.")] = False
    csv_file: Annotated[
        Path | None, Option("--csv", metavar="FILE", help="Write the rows as CSV; - prints them.")
    ] = None
    plot_file: Annotated[
        Path | None, Option("--plot", metavar="FILE", help="Draw a png, svg, pdf or jpg picture.")
    ] = None

    @property
    def _prints_csv(self) -> bool:
        return self.csv_file == Path("-")

    def check(self, inputs: list[Path]) -> None:
        """Refuse, before any work is done, files that could not or must not be written."""
        if self.as_json and self._prints_csv:
            raise InputError("--json and --csv - would both print. Give --csv a file name.")
        if self.plot_file and self.plot_file.suffix.lower() not in _PICTURES:
            raise InputError(f"--plot needs a file that ends in {', '.join(_PICTURES)}.")
        taken = list(inputs)
        for path in filter(None, [None if self._prints_csv else self.csv_file, self.plot_file]):
            target = _resolved(path)
            if any(_same_file(target, _resolved(other)) for other in taken):
                raise InputError(f"{path} is read or written by this command. Choose another name.")
            if os.path.exists(target) and not os.path.isfile(target):
                raise InputError(f"Cannot write {path}: it is a folder or a device. Name a file.")
            if not os.path.isdir(target.parent):
                raise InputError(f"Cannot write {path}: there is no folder {path.parent}.")
            taken.append(path)

    def deliver(self, report: Report, notices: list[str]) -> None:
        """Write the files, then print."""
        if self.plot_file:
            _write(self.plot_file, _picture(report, self.plot_file.suffix[1:].lower()))
        if self.csv_file and not self._prints_csv:
            text = _csv(report.rows)
            # Excel needs the byte-order mark to read anything but ASCII.
            _write(self.csv_file, text.encode("ascii" if text.isascii() else "utf-8-sig"))
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        if self.as_json:
            document = {**report.facts, "rows": report.rows, "notices": notices}
            print(json.dumps(_plain(document), indent=2, allow_nan=False))
        elif self._prints_csv:
            print(_csv(report.rows), end="")
        else:
            _print(report)


def printable(text: str) -> str:
    """Text without the control characters that a terminal would obey."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text)


def _resolved(path: Path) -> Path:
    return Path(os.path.realpath(os.path.expanduser(path)))


def _same_file(first: Path, second: Path) -> bool:
    both_exist = os.path.exists(first) and os.path.exists(second)
    return first.samefile(second) if both_exist else first == second


def _write(path: Path, content: bytes) -> None:
    """Replace a file in one step, so that a failure leaves the old one whole."""
    target = _resolved(path)
    draft = target.with_name(f".robustopt-{os.urandom(6).hex()}.tmp")
    try:
        try:
            with draft.open("xb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def _picture(report: Report, kind: str) -> bytes:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.5), layout="constrained")
    report.draw(figure)
    content = io.BytesIO()
    figure.savefig(content, format=kind, dpi=110)
    return content.getvalue()


def _plain(value: Any) -> Any:
    """The value in JSON's types. What is absent is null, and infinity is the text "inf"."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if isinstance(value, str | int | float | None) else str(value)


def _csv(rows: list[Row]) -> str:
    def cell(value: Any) -> Any:
        formula = isinstance(value, str) and value.lstrip().startswith(tuple("=+-@"))
        return f"'{value}" if formula else _plain(value)

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(cell, rows[0]))
    writer.writerows(map(cell, row.values()) for row in rows)
    return text.getvalue()


def _print(report: Report) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    console = Console(markup=False, emoji=False, highlight=False)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    rows = [
        [_show(row[name], spec) for name, spec in report.formats.items()]
        for row in report.printed or report.rows
    ]
    needed = 0
    for (name, spec), cells in zip(report.formats.items(), zip(*rows, strict=True), strict=True):
        title = name.replace("_", "\n")
        width = max(map(len, [*title.split(), *cells]))
        if spec:
            table.add_column(title, justify="right", no_wrap=True)
        else:
            table.add_column(title, overflow="fold")
        needed += 2 + (width if spec else min(width, 10))
    for row in rows:
        table.add_row(*row)
    print(_wrapped(report.heading, console.width), end="\n\n")
    # Names wrap in a narrow terminal, but a number is never cut.
    options = console.options.update_width(max(console.width, needed))
    lines = console.render_lines(table, options, pad=False)
    print("\n".join("".join(part.text for part in line).rstrip() for line in lines))
    if report.footnotes:
        print("\n" + _wrapped(report.footnotes, console.width))


def _wrapped(paragraphs: list[str], width: int) -> str:
    wrapper = textwrap.TextWrapper(width, break_long_words=False, break_on_hyphens=False)
    return "\n".join(wrapper.fill(printable(text)) for text in paragraphs)


def _show(value: Any, spec: str) -> str:
    if _plain(value) is None:
        return "-"
    if not spec or math.isinf(value):
        return printable(str(value))
    return format(value, spec if spec == "d" else f"z{spec}")  # z: no minus sign on a zero
