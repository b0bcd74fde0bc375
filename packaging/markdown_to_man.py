"""A page of the manual as the body of a man page, in man(7) macros."""

import posixpath
from collections.abc import Iterator

from markdown_it import MarkdownIt
from markdown_it.tree import SyntaxTreeNode

_ESCAPES = str.maketrans(
    {"\\": r"\e", "-": r"\-", '"': r"\(dq", "'": r"\(aq", "`": r"\(ga", "~": r"\(ti", "^": r"\(ha"}
)
_FONTS = {"strong": "B", "em": "I"}


def escape(text: str) -> str:
    escaped = text.translate(_ESCAPES)
    return "".join(each if each.isascii() else rf"\[u{ord(each):04X}]" for each in escaped)


def literal(text: str) -> list[str]:
    """Indented lines that are neither filled nor taken for requests."""
    return [".RS 4", ".nf", *(rf"\&{escape(line)}" for line in text.splitlines()), ".fi", ".RE"]


class Converter:
    """`installed_as` is the Markdown file's path on the reader's machine, for its links."""

    def __init__(self, installed_as: str) -> None:
        self._folder = posixpath.dirname(installed_as)

    def convert(self, markdown: str) -> list[str]:
        tokens = MarkdownIt("commonmark", {"html": False}).enable("table").parse(markdown)
        return [line for node in SyntaxTreeNode(tokens).children for line in self._block(node)]

    def _block(self, node: SyntaxTreeNode) -> Iterator[str]:
        if node.tag == "h1":
            yield ".SH DESCRIPTION"
        elif node.type == "heading":
            yield from (".SH" if node.tag == "h2" else ".SS", self._line(node))
        elif node.type == "paragraph":
            yield from (".PP", self._line(node))
        elif node.type in ("fence", "code_block"):
            yield from (".PP", *literal(node.content))
        elif node.type in ("bullet_list", "ordered_list"):
            for number, item in enumerate(node.children, int(node.attrs.get("start", 1))):
                yield r".IP \(bu 4" if node.type == "bullet_list" else f".IP {number}. 4"
                yield from self._item(item.children)
        elif node.type == "table":
            yield from self._table(node)
        elif node.type == "blockquote":
            yield from self._indented(node.children)
        elif node.type != "hr":
            raise ValueError(f"a man page cannot hold Markdown's {node.type}")

    def _item(self, blocks: list[SyntaxTreeNode]) -> Iterator[str]:
        if blocks and blocks[0].type == "paragraph":
            yield self._line(blocks[0])
            blocks = blocks[1:]
        if blocks:
            yield from self._indented(blocks)

    def _indented(self, blocks: list[SyntaxTreeNode]) -> list[str]:
        return [".RS 4", *(line for each in blocks for line in self._block(each)), ".RE"]

    def _table(self, table: SyntaxTreeNode) -> Iterator[str]:
        """Long cells do not fit side by side in a terminal, so each row is a tagged paragraph."""
        heading, *rows = (row.children for part in table.children for row in part.children)
        titles = [self._text(cell) for cell in heading]
        for first, *others in rows:
            yield from (".TP", self._line(first))
            for title, cell in zip(titles[1:], others, strict=True):
                if text := self._text(cell):
                    is_named = title and title.lower() != "meaning"
                    yield rf"\&\fI{title}:\fR {text}" if is_named else rf"\&{text}"
                    yield ".br"

    def _line(self, node: SyntaxTreeNode) -> str:
        return rf"\&{self._text(node)}"

    def _text(self, node: SyntaxTreeNode) -> str:
        if node.type == "text":
            return escape(node.content)
        if node.type == "code_inline":
            return rf"\fB{escape(node.content)}\fR"
        if node.type in ("softbreak", "hardbreak"):
            return " "
        text = "".join(map(self._text, node.children))
        if node.type in _FONTS:
            return rf"\f{_FONTS[node.type]}{text}\fR"
        if node.type == "link" and (target := str(node.attrs["href"]).partition("#")[0]):
            if "://" not in target:
                target = posixpath.normpath(posixpath.join(self._folder, target))
            return f"{text} ({escape(target)})"
        return text
