"""The paper's tables, with its methods, as one Word file."""

import io
from copy import deepcopy
from zipfile import ZipFile, ZipInfo

import docx
from docx.document import Document
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.opc.constants import RELATIONSHIP_TYPE
from docx.oxml import OxmlElement, parse_xml
from docx.oxml.ns import nsdecls
from docx.shared import Emu, Mm, Pt, RGBColor

from smr_server._study.paper.contents import Paper
from smr_server._study.paper.tables import Table
from smr_server._study.paper.wording import legible

_PAGE, _MARGIN = (Mm(210), Mm(297)), Mm(20)
_TEXT, _INDENTED, _NUMBER, _NOTE, _BANNER = "TableText", "TableIndented", "TableNumber", "TableNote", "Banner"
_RULE = 'w:val="single" w:sz="8" w:space="0" w:color="000000"'
_TABLE_STYLE = f"""\
<w:style {nsdecls("w")} w:type="table" w:customStyle="1" w:styleId="Journal">
  <w:name w:val="Journal"/><w:basedOn w:val="TableNormal"/>
  <w:tblPr><w:tblBorders><w:top {_RULE}/><w:bottom {_RULE}/></w:tblBorders></w:tblPr>
  <w:tblStylePr w:type="firstRow">
    <w:rPr><w:b/></w:rPr><w:tcPr><w:tcBorders><w:bottom {_RULE}/></w:tcBorders></w:tcPr>
  </w:tblStylePr>
</w:style>"""
_PROPERTY_CHARACTERS = 255


def word_file(paper: Paper) -> bytes:
    document = _blank_document()
    properties = document.core_properties
    properties.title, properties.author, properties.comments = legible(paper.title)[:_PROPERTY_CHARACTERS], "smr", ""
    if paper.banner:
        document.sections[0].header.add_paragraph(paper.banner, _BANNER)
    _add(document, paper.title, "Title")
    for text in filter(None, [paper.purpose, "\n".join(f"{name}: {text}" for name, text in paper.facts.items())]):
        _add(document, text, "Normal")
    _add(document, "Methods", "Heading1")
    _add(document, paper.methods, "Normal")
    _add(document, "Flow of rows", "Heading1")
    _add_table(document, paper.flow, paper.mark)
    for section in paper.sections:
        _add(document, f"{section.number}. {section.name}", "Heading1")
        if section.state != "done":
            _add(document, f"{section.subject}\n{section.state.capitalize()}. {section.reason}", "Normal")
        for table in section.tables:
            _add_table(document, table, paper.mark)
        for warning in section.warnings:
            _add(document, f"Warning: {warning}", _NOTE)
    _add(document, "Appendix", "Heading1")
    for table in paper.appendix:
        _add_table(document, table, paper.mark)
    return _saved(document)


def _blank_document() -> Document:
    document = docx.Document()
    page = document.sections[0]
    page.page_width, page.page_height = _PAGE
    page.left_margin = page.right_margin = _MARGIN
    for name in (_TEXT, _INDENTED, _NUMBER, _NOTE, _BANNER):
        style = document.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        style.font.size = Pt(8 if name == _NOTE else 9)
        style.paragraph_format.space_before = style.paragraph_format.space_after = Pt(1)
        style.paragraph_format.line_spacing = 1
    styles = document.styles
    styles[_INDENTED].paragraph_format.left_indent = Mm(4)
    styles[_NUMBER].paragraph_format.alignment = WD_ALIGN_PARAGRAPH.RIGHT
    styles[_BANNER].font.bold, styles[_BANNER].font.color.rgb = True, RGBColor(0xB3, 0x26, 0x1E)
    caption = styles["Caption"]
    caption.font.size, caption.font.color.rgb = Pt(10), RGBColor(0, 0, 0)
    caption.paragraph_format.keep_with_next = True
    caption.paragraph_format.space_before, caption.paragraph_format.space_after = Pt(12), Pt(4)
    styles.element.append(parse_xml(_TABLE_STYLE))
    # The library's template has a picture of an empty page, and a second copy of its styles for Word 2010.
    for relations in (document.part.rels, document.part.package.rels):
        for key, relation in list(relations.items()):
            if relation.reltype == RELATIONSHIP_TYPE.THUMBNAIL or relation.reltype.endswith("/stylesWithEffects"):
                del relations[key]
    return document


def _add(document: Document, text: str, style: str) -> None:
    """`style` is an id. The library's search by name would take most of a long paper's time."""
    document.add_paragraph(legible(text))._p.style = style


def _add_table(document: Document, table: Table, mark: str) -> None:
    for number, rows in enumerate(table.parts()):
        _add(document, table.caption + ", continued" * bool(number) + mark, "Caption")
        grid = document.add_table(0, len(rows[0]))
        grid._tbl.tblStyle_val = "Journal"
        for column, width in zip(grid.columns, _widths(rows), strict=True):
            column.width = width
        blank = grid.add_row()
        blank._tr.get_or_add_trPr().append(OxmlElement("w:cantSplit"))
        for place, cell in enumerate(blank.cells):
            cell.paragraphs[0]._p.style = _TEXT if place < table.texts else _NUMBER
            cell.paragraphs[0].add_run()
        for place, texts in enumerate(rows):
            grid._tbl.append(row := deepcopy(blank._tr))
            for run, text in zip(row.xpath(".//w:r"), texts, strict=True):
                run.text = legible(text)
            if place == 0:
                row.trPr.append(OxmlElement("w:tblHeader"))
            elif place in table.indented:
                row.xpath(".//w:p")[0].style = _INDENTED
        grid._tbl.remove(blank._tr)
    for note in table.notes:
        _add(document, note, _NOTE)


def _widths(rows: list[list[str]]) -> list[Emu]:
    sizes = [4 + min(32, max(map(len, column))) for column in zip(*rows, strict=True)]
    return [Emu((_PAGE[0] - 2 * _MARGIN) * size // sum(sizes)) for size in sizes]


def _saved(document: Document) -> bytes:
    """Pack the parts again with no date, no mark of the system, and no compression, which differs between zlibs."""
    document.save(packed := io.BytesIO())
    with ZipFile(packed) as source, ZipFile(out := io.BytesIO(), "w") as target:
        for name in sorted(source.namelist()):
            entry = ZipInfo(name)
            entry.create_system = 0
            target.writestr(entry, source.read(name))
    return out.getvalue()
