"""The comparison's charts, as SVG."""

from html import escape

COLOURS = ["#0b7a75", "#8a8f98", "#d9822b", "#7b5ea7", "#c23b52"]
WIDTH = 720


def text(x: float, y: float, words: str, anchor: str = "start", extra: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" {extra}>{escape(words)}</text>'


def frame(title: str, names: list[str], height: int, shapes: list[str]) -> str:
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" '
        f'viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13" fill="#222">',
        '<rect width="100%" height="100%" fill="#fff"/>',
        text(20, 28, title, extra='font-size="15" font-weight="bold"'),
    ]
    for number, name in enumerate(names):
        left = 20 + 130 * number
        parts.append(f'<rect x="{left}" y="42" width="12" height="12" fill="{colour(number)}"/>')
        parts.append(text(left + 18, 53, name))
    return "\n".join([*parts, *shapes, "</svg>\n"])


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def bars(title: str, names: list[str], groups: dict[str, dict[str, float]]) -> str:
    """Horizontal bars of multiples, in a group for each load."""
    left, top, shapes = 270, 72, []
    longest = max(value for group in groups.values() for value in group.values())
    for label, group in groups.items():
        shapes.append(text(left - 10, top + 8 * len(group) + 4, label, "end"))
        for number, name in enumerate(names):
            if name in group:
                length = group[name] / longest * (WIDTH - left - 60)
                size = f'width="{length:.0f}" height="14"'
                shapes.append(f'<rect x="{left}" y="{top}" {size} fill="{colour(number)}"/>')
                shapes.append(text(left + length + 6, top + 12, f"{group[name]:.1f}×"))
                top += 16
        top += 14
    return frame(title, names, top + 4, shapes)
