"""The DataFrame that ``archetype_table`` returns. Importing this module needs pandas."""

from __future__ import annotations

from typing import Any

import pandas

from rieaa.inspection._formatting import format_level


class ArchetypeTable(pandas.DataFrame):
    """A DataFrame that prints each level with its share, while its cells hold the plain levels.

    ``attrs["level_shares"]`` holds those shares, by column and then by archetype.
    """

    def to_string(self, *args: Any, **options: Any) -> str | None:
        return self._with_shares().to_string(*args, **options)

    def _repr_html_(self) -> str | None:
        return self._with_shares()._repr_html_()

    def _with_shares(self) -> pandas.DataFrame:
        """Return a plain DataFrame in which each level is written out with its share."""
        printed = pandas.DataFrame(self, copy=True)
        for column, shares in self.attrs.get("level_shares", {}).items():
            # The user may have dropped the column, or renamed the archetypes.
            if column in printed and set(self.index) <= set(shares):
                printed[column] = [
                    format_level(level, shares[archetype])
                    for archetype, level in self[column].items()
                ]
        return printed
