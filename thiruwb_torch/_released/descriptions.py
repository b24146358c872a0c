"""The descriptions that earlier releases stored, translated to the present form."""

from typing import Any


def with_later_settings(stored: dict[str, Any]) -> dict[str, Any]:
    """Add to a scenario's description the settings that its release did not have.

    Each gets the value that describes how that release behaved.
    """
    later = {
        "fec": None,
        "modulation": None,
        "estimation": "known",
        "impairments": None,
    }
    system = {"system": {"pilots": 0, "draw_link": None, **stored["system"]}}
    # The system comes first, as a refusal names only the first few differences.
    return system | later | stored | system


def without_recomputed_weights(stored: Any) -> Any:
    """Return a description without the stale weights of normalised or pruned layers."""
    if isinstance(stored, list):
        return [without_recomputed_weights(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    recomputed = [
        hook.get("name", hook.get("_tensor_name"))
        for hook in stored.get("_forward_pre_hooks", ())
        if _recomputes_a_weight(hook)
    ]
    return {
        key: without_recomputed_weights(item)
        for key, item in stored.items()
        if key not in recomputed
    }


def _recomputes_a_weight(hook: Any) -> bool:
    if not isinstance(hook, dict):
        return False
    normalises = hook.get("kind") in ("WeightNorm", "SpectralNorm")
    prunes = "_tensor_name" in hook
    return normalises or prunes
