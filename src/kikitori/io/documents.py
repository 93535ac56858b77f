"""The lines of a Word document."""

import zipfile
from pathlib import Path

from kikitori.base.errors import KikitoriError


def read_word(path: Path) -> list[str]:
    """A line for each paragraph, and for each row of a table, with tabs in it. Tracked changes count as accepted."""
    import docx
    from docx.opc.exceptions import OpcError

    try:
        body = docx.Document(str(path)).element.body
    except (OpcError, zipfile.BadZipFile, KeyError, ValueError, SyntaxError, EOFError):
        raise KikitoriError(f"{path}: this is no Word document, or it is damaged. Save it again as .docx.") from None
    lines = []
    for block in body.xpath(".//w:p[not(ancestor::w:tr or ancestor::w:p)] | .//w:tr[not(ancestor::w:tr)]"):
        paragraphs = block.xpath("descendant-or-self::w:p[not(ancestor::w:p)]")
        runs = (paragraph.xpath(".//w:r[not(ancestor::w:del or ancestor::w:moveFrom)]") for paragraph in paragraphs)
        lines += "\t".join("".join(run.text for run in of_paragraph) for of_paragraph in runs).split("\n")
    return lines
