"""The models that the studies are made for."""

from bayesfrail.errors import DataError
from bayesfrail.model.spec import Spec


def require_one_hazard(spec: Spec, purpose: str) -> None:
    """Refuse a model with causes of death, a background or the time since entry as its scale."""
    parts = {
        "cause=": spec.hazard.causes,
        "background=": spec.hazard.known,
        'time="since_entry"': spec.time_scale.since_entry,
    }
    for argument, present in parts.items():
        if present:
            raise DataError(
                f"{purpose} is for one hazard of all deaths by age, and this model has {argument}. "
                "Fit it without that. For groups with laws of their own, put them in every formula."
            )
