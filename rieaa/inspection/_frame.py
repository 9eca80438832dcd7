"""The table of archetypes. This module needs pandas."""

from __future__ import annotations

from typing import Any

import pandas

from rieaa.inspection._columns import readable_level


class ArchetypeTable(pandas.DataFrame):
    """A DataFrame that prints each level with its share, while its cells hold the plain levels.

    ``attrs["level_shares"]`` has those shares, by column and then by archetype.
    """

    def to_string(self, *args: Any, **options: Any) -> Any:
        return self._as_printed().to_string(*args, **options)

    def _repr_html_(self) -> Any:
        return self._as_printed()._repr_html_()

    def _as_printed(self) -> Any:
        printed = pandas.DataFrame(self, copy=True)
        for name, shares in self.attrs.get("level_shares", {}).items():
            if name in printed and set(self.index) <= set(shares):
                printed[name] = [
                    readable_level(level, shares[j]) for j, level in self[name].items()
                ]
        return printed
