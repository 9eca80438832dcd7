"""What the archetypes are, why a sample got its class, and how far to trust the answers.

Each function takes a fitted model, a Pipeline that holds one, or a fitted search over either,
together with the data in the form that this object accepts.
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
