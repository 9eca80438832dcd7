"""Describe the archetypes, explain predictions, and check how far to trust them.

Each function takes a fitted model, a Pipeline that holds one, or a fitted search over either. Pass
the data as you would pass them to that object, before any preprocessing. The answers are then in
your own columns and units.
"""

from rieaa.inspection._description import Description, archetype_table, describe_archetypes
from rieaa.inspection._enrichment import Enrichment, enrichment
from rieaa.inspection._explanation import Explanation, explain
from rieaa.inspection._pseudotime import pseudotime
from rieaa.inspection._segments import segment_table
from rieaa.inspection._significance import Significance, significance
from rieaa.inspection._stability import Stability, bootstrap_stability

__all__ = [
    "Description",
    "Enrichment",
    "Explanation",
    "Significance",
    "Stability",
    "archetype_table",
    "bootstrap_stability",
    "describe_archetypes",
    "enrichment",
    "explain",
    "pseudotime",
    "segment_table",
    "significance",
]
