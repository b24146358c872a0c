"""The descriptions that earlier releases stored, in today's form."""

from typing import Any


def with_later_settings(stored: dict[str, Any]) -> dict[str, Any]:
    """Return a scenario's description, with the values that its release had for later settings."""
    later = {"fec": None, "modulation": None, "estimation": "known", "impairments": None}
    system = {"system": {"pilots": 0, "draw_link": None, **stored["system"]}}
    # The system comes first, as a refusal names only the first few settings that differ.
    return system | later | stored | system


def without_recomputed_weights(stored: Any) -> Any:
    """Return a description without the stale weights of normalised or pruned layers."""
    if isinstance(stored, list):
        return [without_recomputed_weights(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    hooked = [
        hook.get("name", hook.get("_tensor_name")) for hook in stored.get("_forward_pre_hooks", ()) if _recomputes(hook)
    ]
    return {key: without_recomputed_weights(item) for key, item in stored.items() if key not in hooked}


def _recomputes(hook: Any) -> bool:
    return isinstance(hook, dict) and (hook.get("kind") in ("WeightNorm", "SpectralNorm") or "_tensor_name" in hook)
