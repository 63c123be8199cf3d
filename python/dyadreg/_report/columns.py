"""Measures and breaks text by the columns that it takes on a terminal."""

from __future__ import annotations


def visible(text: str) -> str:
    """Spell out what would not show, or would break a line, so that names stay distinct."""
    body = text.rstrip(" ")
    shown = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in body)
    return shown + r"\x20" * (len(text) - len(body))


def width(text: str) -> int:
    if text.isascii():
        return len(text)
    from wcwidth import wcswidth

    return max(wcswidth(text), 0)


def cut(text: str, room: int) -> list[str]:
    """Break anywhere, and lose no character."""
    lines, used = [""], 0
    for char in text:
        if used + width(char) > room:
            lines.append("")
            used = 0
        lines[-1] += char
        used += width(char)
    return lines


def wrap(text: str, room: int) -> list[str]:
    """Break at spaces, and within a word only if it is longer than a line."""
    lines: list[str] = []
    for word in text.split(" "):
        if lines and width(lines[-1]) + 1 + width(word) <= room:
            lines[-1] += f" {word}"
        else:
            lines += cut(word, room)
    return lines
