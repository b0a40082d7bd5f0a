"""The tint of filled cells, as additions to a workbook's styles."""

import re

_FILL = '<{0}fill><{0}patternFill patternType="solid"><{0}fgColor rgb="FFFFF2CC"/>'
_FILL += "</{0}patternFill></{0}fill>"


class Tints:
    """Makes a tinted twin of each style that a filled cell has."""

    def __init__(self, xml: str) -> None:
        self._xml, self._twins = xml, dict[int, int]()
        self._fills, self._styles = _items(xml, "fills", "fill"), _items(xml, "cellXfs", "xf")

    def twin(self, style: int) -> int:
        """The number of this style's twin, or its own in a workbook that has no styles."""
        if not self._fills or style >= len(self._styles):
            return style
        return self._twins.setdefault(style, len(self._styles) + len(self._twins))

    def xml(self) -> str:
        """The styles, with the twins that were asked for."""
        if not self._twins:
            return self._xml
        tint = f' fillId="{len(self._fills)}" applyFill="1"'
        plain = [re.sub(r'\s(fillId|applyFill)="\w*"', "", self._styles[n]) for n in self._twins]
        twins = [re.sub(r"^<[\w:]+", rf"\g<0>{tint}", style) for style in plain]
        xml = _with_items(self._xml, "cellXfs", [*self._styles, *twins])
        prefix = self._styles[0][1:].partition("xf")[0]
        return _with_items(xml, "fills", [*self._fills, _FILL.format(prefix)])


def _list(xml: str, name: str) -> re.Match[str] | None:
    return re.search(rf"<((?:\w+:)?{name})\b[^>]*(?<!/)>(.*?)</\1>", xml, re.S)


def _items(xml: str, name: str, item: str) -> list[str]:
    found = _list(xml, name)
    pattern = rf"<((?:\w+:)?{item})\b[^>]*?(?:/>|>.*?</\1>)"
    return [each[0] for each in re.finditer(pattern, found[2], re.S)] if found else []


def _with_items(xml: str, name: str, items: list[str]) -> str:
    found = _list(xml, name)
    assert found
    listed = f'<{found[1]} count="{len(items)}">{"".join(items)}</{found[1]}>'
    return xml[: found.start()] + listed + xml[found.end() :]
