"""What the archetypes are, why a row got its class, and whether to trust them.

Each function takes a fitted model, a Pipeline that holds one, or a fitted search over either,
together with the data as that object takes them.
"""

from rieaa.inspection._description import Description, archetype_table, describe_archetypes
from rieaa.inspection._enrichment import Enrichment, enrichment
from rieaa.inspection._explanation import Explanation, explain
from rieaa.inspection._pseudotime import pseudotime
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
    "significance",
]
