"""What the pictures call archetypes and classes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

from rieaa.inspection._pipeline import ModelInPipeline


def archetype_names(located: ModelInPipeline, names: Sequence[Hashable] | None) -> list[str]:
    """Return the given names, or else the archetypes' numbers, after their classes if any."""
    if names is None and located.view.is_labelled:
        classes = located.estimator.archetype_classes_
        return [f"{class_title(label)} ({number})" for number, label in enumerate(classes)]
    return [str(label) for label in located.archetype_labels(names)]


def class_title(label: Hashable) -> str:
    """Write a class so that it cannot be mistaken for an archetype's number."""
    return f"class {label}" if str(label).isdigit() else str(label)


def archetype_title(name: Hashable) -> str:
    """Write an archetype so that its number cannot be mistaken for a class."""
    return f"archetype {name}" if str(name).isdigit() else str(name)
