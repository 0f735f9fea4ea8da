"""Figures and tables in Markdown."""

from argparse import Namespace
from collections.abc import Iterable, Sequence


def figure(number: float) -> str:
    """About three digits, and no exponent."""
    return f"{number:,.{0 if number >= 100 else 1 if number >= 10 else 2 if number >= 0.1 else 3}f}"


def millis(seconds: float) -> str:
    return figure(seconds * 1000)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """The first column is aligned left, and the others right."""
    lines = [header, ["---", *["---:"] * (len(header) - 1)], *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def publish(arguments: Namespace, paragraphs: Iterable[str]) -> None:
    text = "\n\n".join(paragraphs)
    print(text)
    if arguments.markdown:
        arguments.markdown.write_text(text + "\n", encoding="utf-8")
