"""Tell a run of a model that is meant to draw data from one that only masks some terms."""

from numpyro import handlers
from numpyro.primitives import _PYRO_STACK, Messenger


def predicting() -> bool:
    """Whether the whole model is both seeded and masked out, which is how `Predictive` runs it.

    `numpyro.get_mask()` will not do: it merges that mask with any that the model itself applies.
    """
    seeded = masked = found = False
    for handler in _PYRO_STACK:  # from the outside in
        if isinstance(handler, handlers.block) and handler.fn is None:
            # So an autoguide hides its own trial run of the model.
            found &= not handler.hide_fn({"type": "inspect", "name": None})
        seeded |= isinstance(handler, handlers.seed)
        masked |= isinstance(handler, handlers.mask) and handler.mask is False
        found |= seeded and masked
        if not (handler.fn is None or isinstance(handler.fn, Messenger)):
            seeded = masked = False  # it wraps the model, so later handlers are the model's own
    return found
