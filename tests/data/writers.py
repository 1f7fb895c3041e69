"""Small files for the readers' tests."""

import datetime
import zipfile
from xml.sax.saxutils import escape

_MAIN = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
_RELATIONS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
_PACKAGE = 'xmlns="http://schemas.openxmlformats.org/package/2006/relationships"'


def _cell(reference, value):
    if isinstance(value, datetime.date):
        return f'<c r="{reference}" s="1"><v>{(value - datetime.date(1899, 12, 30)).days}</v></c>'
    if isinstance(value, str):
        return f'<c r="{reference}" t="inlineStr"><is><t>{escape(value)}</t></is></c>'
    return f'<c r="{reference}"><v>{value}</v></c>'


def _letters(column):
    return (_letters(column // 26 - 1) if column >= 26 else "") + chr(65 + column % 26)


def write_workbook(path, sheets, extra=""):
    """Write an xlsx file from a list of rows per sheet. `extra` is XML to put after each sheet's rows."""
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        entries = links = ""
        for number, (name, rows) in enumerate(sheets.items(), 1):
            entries += f'<sheet name="{name}" sheetId="{number}" r:id="s{number}"/>'
            links += f'<Relationship Id="s{number}" Type="{_RELATIONS}/worksheet" Target="worksheets/{number}.xml"/>'
            body = ""
            for r, row in enumerate(rows, 1):
                cells = (_cell(f"{_letters(c)}{r}", value) for c, value in enumerate(row) if value != "")
                body += f'<row r="{r}">{"".join(cells)}</row>'
            content = f"<worksheet {_MAIN}><sheetData>{body}{extra}</sheetData></worksheet>"
            archive.writestr(f"xl/worksheets/{number}.xml", content)
        book = f'<Relationship Id="b" Type="{_RELATIONS}/officeDocument" Target="xl/workbook.xml"/>'
        styles = '<cellXfs><xf numFmtId="0"/><xf numFmtId="14"/></cellXfs>'
        archive.writestr("_rels/.rels", f"<Relationships {_PACKAGE}>{book}</Relationships>")
        archive.writestr("xl/_rels/workbook.xml.rels", f"<Relationships {_PACKAGE}>{links}</Relationships>")
        archive.writestr("xl/styles.xml", f"<styleSheet {_MAIN}>{styles}</styleSheet>")
        archive.writestr(
            "xl/workbook.xml", f'<workbook {_MAIN} xmlns:r="{_RELATIONS}"><sheets>{entries}</sheets></workbook>'
        )
    return path
